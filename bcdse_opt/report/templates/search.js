// Finding a bus by its name, or by that of an element or meter there.

const MOST_MATCHES = 8;
const PLACES = [...data.buses.map((name, bus) => [name, bus]), ...data.places];
const BUS_OF = new Map([...data.places, ...data.buses.map((name, bus) => [`bus.${name}`, bus])]);

// Whole names first, then names that begin with the text, then those that hold it.
function matches(typed) {
  const text = typed.trim().toLowerCase(), ranks = [[], [], []];
  PLACES.forEach((place, k) => {
    const name = place[0].toLowerCase();
    if (name === text || (k < data.buses.length && `bus.${name}` === text)) ranks[0].push(place);
    else if (name.includes(text)) ranks[name.startsWith(text) ? 1 : 2].push(place);
  });
  return text ? ranks.flat() : [];
}

// `go(bus, time)` is called for a match that is chosen, and for a name clicked in a table.
function startSearch(go) {
  const input = byId("search"), list = byId("matches");
  const choose = ([name, bus]) => () => {
    input.value = name;
    list.hidden = true;
    go(bus);
  };
  input.oninput = () => {
    const found = matches(input.value), more = found.length - MOST_MATCHES;
    list.replaceChildren(...found.slice(0, MOST_MATCHES).map((place) => link(place[0], choose(place))));
    if (more > 0) list.append(element("p", `and ${fixed(more, 0)} more`));
    if (!found.length) list.append(element("p", "Nothing has that name."));
    list.hidden = !input.value.trim();
    if (list.hidden) go(-1);
  };
  input.parentNode.onkeydown = (event) => {
    const stops = [input, ...list.querySelectorAll("button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      event.preventDefault();
      stops[stops.indexOf(event.target) + step]?.focus();
    }
    if (event.key === "Enter" && event.target === input && !list.hidden) stops[1]?.click();
    if (event.key === "Escape") list.hidden = true;
  };
  addEventListener("click", (event) => (list.hidden ||= !input.parentNode.contains(event.target)));

  for (const row of document.querySelectorAll("tr[data-name]")) {
    const { name, time } = row.dataset, cell = row.cells[0];
    if (!BUS_OF.has(name)) continue;
    cell.replaceChildren(link(cell.textContent, () => {
      go(BUS_OF.get(name), time);
      byId("explore").scrollIntoView();
    }));
  }
}
