// The panel beside the map, and the chart of the largest loads.

const MOST_LISTED = 12, MOST_BARS = 12;

function group(heading, lines) {
  const more = lines.length - MOST_LISTED;
  const listed = [...lines.slice(0, MOST_LISTED), ...(more > 0 ? [`and ${fixed(more, 0)} more`] : [])];
  return lines.length ? [element("h4", heading), ...listed.map((line) => element("p", ...[line].flat()))] : [];
}

function busDetails(bus, go) {
  const spans = data.map?.spans ?? { element: [] };
  const branches = spans.element.flatMap((name, span) => {
    const [start, finish] = [spans.start[span], spans.finish[span]], other = start === bus ? finish : start;
    if (start !== bus && finish !== bus) return [];
    const way = start === bus ? " to " : " from ";
    return [[name, way, link(data.buses[other], () => go(other)), element("br"), flowText(span)]];
  });
  const mine = (loadsAt.get(bus) ?? []).filter((k) => known(valueOf(loads.p_kw, k)));
  return [
    element("h3", `Bus ${data.buses[bus]}`),
    ...group("Findings", notesAt(chosen.frame, bus)),
    ...group("Voltage", voltageLines(bus)),
    ...group("Loads and generators", mine.map((k) => [loadName(k), element("br"), loadText(k)])),
    ...group("Branches", branches),
    element("p", link("Back to the whole feeder", () => go(-1))),
  ];
}

function feederDetails(go) {
  // The item with the largest value, as a line that leads to its bus.
  const top = (count, value, text, busOf, name = (k) => data.buses[busOf(k)]) => {
    const values = indices(count).map(value), k = values.indexOf(largest(values));
    return k >= 0 ? [[`${text(k)} at `, link(name(k), () => go(busOf(k)))]] : [];
  };
  const voltage = (sign) => top(
    nodes.bus.length, (k) => (onPhase(k) ? sign * puOf(k) : NaN),
    (k) => `Phase ${nodes.phase[k]}: ${voltageText(puOf(k))}`, (k) => nodes.bus[k],
  );
  const spans = data.map?.spans ?? { element: [] }, loading = (k) => valueOf(data.flows.loading_pct, k);
  const percent = (value, decimals) => (k) => `${fixed(value(k), decimals)} %`;
  return [
    element("h3", "The whole feeder"),
    element("p", isSolved() ? "Click a bus, or search for one." : "No estimate at this time"),
    ...group("Lowest voltage", voltage(-1)),
    ...group("Highest voltage", voltage(1)),
    ...group("Highest unbalance", top(data.buses.length, unbalanceAt, percent(unbalanceAt, 2), (k) => k)),
    ...group("Highest loading", top(
      spans.element.length, loading, percent(loading, 0), (k) => spans.finish[k], (k) => spans.element[k],
    )),
    ...group("Findings", marksAt(chosen.frame).map((mark) => link(mark.note || mark.name, () => go(mark.bus)))),
  ];
}

function showDetails(go) {
  byId("details").replaceChildren(...(chosen.bus < 0 ? feederDetails(go) : busDetails(chosen.bus, go)));
}

// The same elements in every frame, by their peak, so that the bars keep their places.
const largestLoads = once(() => {
  const total = (rows, frame) => rows.reduce((sum, k) => sum + Math.abs(valueOf(loads.p_kw, k, frame)), 0);
  const peaks = [...positions(loads.element)].map(([name, rows]) => (
    { name, rows, peak: Math.max(largest(indices(frameCount).map((frame) => total(rows, frame))), 0) }
  ));
  return peaks.sort((a, b) => b.peak - a.peak).slice(0, MOST_BARS);
});

function drawLoads(go) {
  const shown = largestLoads(), sign = (k) => (isLoad(k) ? 1 : -1);
  const bars = shown.flatMap(({ rows }, lane) => rows.map((k) => ({ k, lane })));
  const traces = [...positions(bars.map(({ k }) => loads.phase[k]))].sort().map(([phase, mine]) => ({
    type: "bar", orientation: "h", name: `phase ${label(phase)}`, width: 0.66,
    x: mine.map((bar) => sign(bars[bar].k) * valueOf(loads.p_kw, bars[bar].k)), y: mine.map((bar) => bars[bar].lane),
    marker: { color: (PHASE_COLOURS[phase] ?? GREY) + (phase.length === 2 ? "88" : "") },
    tip: (point) => [loadName(bars[mine[point]].k), loadText(bars[mine[point]].k)],
    pick: (point) => go(loads.bus[bars[mine[point]].k]),
  }));
  // Unseen points at the peaks hold the axis still while the slider moves.
  const peaks = dots(shown, ({ rows, peak }) => sign(rows[0]) * peak, () => 0, { opacity: 0 });
  draw("loads", [...traces, peaks], {
    height: 90 + 22 * shown.length, barmode: "relative",
    xaxis: axis("Power (kW)", { zeroline: true }), yaxis: lanes(shown.map(({ name }) => label(name))),
  });
}
