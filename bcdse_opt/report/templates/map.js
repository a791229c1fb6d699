// The feeder from above. The report and the calibration's page each paint it their own way.

const SHADES = 25; // a line has one colour, so the spans are sorted into so many shapes
const MOST_DOTS = 600, MOST_NAMED = 160;
const SYMBOLS = {
  "switch or bank": ["square", RED], "phase": ["hexagon", BLUE], "tap or set point": ["diamond", GREEN],
  "impedance": ["bowtie", PINK], "meter": ["x", RED], "unmetered load": ["pentagon", SKY],
  "PV": ["star", ORANGE],
};

const marksByFrame = positions(data.marks.frame);
const marksAt = (frame) => (marksByFrame.get(frame) ?? []).map((k) => data.marks.marks[data.marks.mark[k]]);
const spanOf = new Map(data.map?.spans.element.map((name, span) => [name, span]));

// A finding on a branch is told at both its ends.
const notesAt = (frame, bus) => marksAt(frame)
  .filter((mark) => mark.bus === bus || data.map?.spans.finish[spanOf.get(mark.at)] === bus)
  .map((mark) => mark.note);

function shade(colours, share) {
  const at = share * (colours.length - 1), k = Math.min(Math.floor(at), colours.length - 2);
  const part = (colour, c) => parseInt(colour.slice(1 + 2 * c, 3 + 2 * c), 16);
  const mixed = (c) => part(colours[k], c) * (k + 1 - at) + part(colours[k + 1], c) * (at - k);
  return `rgb(${[0, 1, 2].map((c) => Math.round(mixed(c)))})`;
}

// Points from a span's start to its finish, with so many steps on each side of its bend.
function alongPath([start, bend, finish], cuts) {
  const leg = (from, to) => indices(cuts).map((k) => from.map((at, c) => at + ((to[c] - at) * k) / cuts));
  return [...leg(start, bend), ...leg(bend, finish), finish];
}

// Each name goes on the side where it hides the least wire, and is left out if other names fill
// every side. All but the names' own places are in pixels.
function placeNames(wanted, pixel, wires, width) {
  const taken = [];
  return wanted.flatMap(([at, name, color, gap]) => {
    const [x, y] = pixel(at), wide = 6.4 * Math.min(name.length, 28) + 4;
    const covers = (side) => ([x, y, w = 0]) => Math.abs(x - side.x) < (w + wide) / 2 && Math.abs(y - side.y) < (w ? 14 : 8);
    const [side] = [[1, 1], [1, -1], [-1, 1], [-1, -1], [0, 1], [0, -1]]
      .map(([dx, dy]) => ({ dx, x: x + dx * (gap + wide / 2), y: y + dy * (dx ? gap / 2 + 8 : gap + 9) }))
      .filter((side) => side.x > wide / 2 && side.x < width - wide / 2 && !taken.some(covers(side)))
      .map((side) => ({ ...side, hidden: wires.filter(covers(side)).length }))
      .sort((a, b) => a.hidden - b.hidden);
    if (!side) return [];
    taken.push([side.x, side.y, wide]);
    const position = `${side.y > y ? "top" : "bottom"} ${["left", "center", "right"][side.dx + 1]}`;
    return { at, text: label(name), position, color, gap };
  });
}

function feederMap(pick) {
  const { x, y, spans, schematic, sources } = data.map;
  const buses = indices(x.length).filter((bus) => known(x[bus]));
  const drawn = indices(spans.x.length).filter((span) => known(spans.x[span]));
  const strokeFor = ({ length }) => (length > 1500 ? 1.6 : length > 300 ? 2.2 : length > 60 ? 3 : 3.6);
  const [width, height] = [largest(x) || 1, largest(y) || 1];
  const wanted = schematic ? 220 + 26 * height : 120 + (760 * height) / width;
  let whole = {
    x: [-0.07 * width, 1.07 * width],
    y: schematic ? [-0.07 * height - 1, 1.07 * height + 1] : [-0.07 * height, 1.07 * height],
  };
  let chart, shown, ranges = whole, stroke = strokeFor(buses), names = [];

  const atBuses = (items, ...style) => dots(items, (k) => x[k], (k) => y[k], ...style);
  const atSpans = (items, ...style) => dots(items, (k) => spans.x[k], (k) => spans.y[k], ...style);
  const place = (bus) => [x[bus], y[bus]];
  const bend = (span) => [spans.x[span], spans.y[span]];
  const path = (span) => [place(spans.start[span]), bend(span), place(spans.finish[span])];
  const markPlace = (mark) => (spanOf.has(mark.at) ? bend(spanOf.get(mark.at)) : place(mark.bus));

  // A span shades from one bus's value to the other's, in fewer steps the more spans there are.
  function lines({ open, colours, range, ofBus, ofSpan, isDead }) {
    const pieces = indices(2 * (SHADES + 1)).map(() => []), idle = [];
    const cuts = ofBus ? Math.min(Math.ceil(300 / drawn.length), 8) : 1;
    for (const span of drawn) {
      const ends = [spans.start[span], spans.finish[span]];
      if (open.has(span) || ends.some((bus) => isDead?.(bus))) {
        idle.push(path(span));
        continue;
      }
      const values = ends.map((bus) => ofSpan?.(span) ?? ofBus?.(bus));
      const points = alongPath(path(span), cuts);
      points.slice(1).forEach((point, step) => {
        const value = values[0] + ((values[1] - values[0]) * step) / (2 * cuts - 1);
        const share = known(value) ? (value - range[0]) / (range[1] - range[0]) : NaN;
        const k = known(share) ? 1 + Math.round(Math.min(Math.max(share, 0), 1) * (SHADES - 1)) : 0;
        pieces[2 * k + spans.thick[span]].push([points[step], point]);
      });
    }
    const colour = (k) => (k ? shade(colours, (k - 1) / (SHADES - 1)) : colours ? "#d5dae0" : "#a5afb9");
    const line = (k) => ({ color: colour(k >> 1), width: stroke * (k % 2 ? 1.5 : 0.7) * (k > 1 ? 1 : 0.7) });
    return {
      idle: runs(idle, { name: "open or dead", line: { color: GREY, width: 1.2, dash: "dot" } }),
      shapes: pieces.flatMap((each, k) => (each.length ? strokes(each, { line: line(k) }) : [])),
    };
  }

  function busDots({ colours, range, ofBus, busTip }) {
    const asked = { tip: (bus) => [...busTip(bus), ...notesAt(shown.frame, bus).slice(0, 4)], pick };
    if (buses.length > MOST_DOTS) return atBuses(buses, {}, { ...asked, ...UNSEEN });
    const colour = (bus) => {
      const share = ofBus ? (ofBus(bus) - range[0]) / (range[1] - range[0]) : NaN;
      return known(share) ? shade(colours, Math.min(Math.max(share, 0), 1)) : "#a5afb9";
    };
    return atBuses(buses, { size: 2.4 * stroke, color: buses.map(colour) }, asked);
  }

  function key({ colours, range, title }) {
    const marker = {
      color: range, cmin: range[0], cmax: range[1], colorscale: colourScale(colours), colorbar: colourBar(title),
    };
    return { x: [null], y: [null], mode: "markers", marker };
  }

  function findings(marks) {
    return Object.entries(SYMBOLS).map(([name, [symbol, color]]) => {
      const marker = { symbol, color, size: 14, line: { color: "white", width: 1 } };
      const tip = (mark) => [mark.name, mark.note];
      const mine = marks.filter((mark) => mark.symbol === name);
      const at = (k) => (mark) => markPlace(mark)[k];
      return dots(mine, at(0), at(1), marker, { name: `finding: ${name}`, tip, pick: (mark) => pick(mark.bus) });
    });
  }

  // Lines widen as the reader zooms in. There are as many names as have room: the chosen bus, the
  // findings, then the buses if few are in view.
  function fitToZoom() {
    const { width, height } = chart.querySelector(".nsewdrag").getBoundingClientRect();
    const [[left, right], [bottom, top]] = [ranges.x, ranges.y];
    const pixel = ([x, y]) => [((x - left) / (right - left)) * width, ((y - bottom) / (top - bottom)) * height];
    const inView = ([x, y]) => x > left && x < right && y > bottom && y < top;
    const visible = buses.filter((bus) => inView(place(bus)));
    const near = new Set(visible.length > MOST_NAMED ? [] : visible);
    const wanted = [
      ...(shown.bus >= 0 ? [[place(shown.bus), data.buses[shown.bus], INK, 12]] : []),
      ...shown.marks.slice(0, 12).map((mark) => [markPlace(mark), mark.name, SYMBOLS[mark.symbol][1], 8]),
      ...[...near].filter((bus) => bus !== shown.bus).map((bus) => [place(bus), data.buses[bus], "#56626e", 4]),
    ];
    const wires = drawn.filter((span) => near.has(spans.start[span]) || near.has(spans.finish[span]))
      .flatMap((span) => alongPath(path(span).map(pixel), 8));
    return { stroke: strokeFor(visible), names: placeNames(wanted.filter(([at]) => inView(at)), pixel, wires, width) };
  }

  function afterZoom() {
    ranges = { x: [...chart.layout.xaxis.range], y: [...chart.layout.yaxis.range] };
    if (JSON.stringify(fitToZoom()) !== JSON.stringify({ stroke, names })) paint(shown);
  }

  function nameTrace() {
    const each = (key) => names.map((name) => name[key]);
    // A name stands clear of its marker, so an unseen one sets the gap.
    return dots(each("at"), ([x]) => x, ([, y]) => y, { size: each("gap").map((gap) => 2 * gap - 4), opacity: 0 }, {
      mode: "markers+text", text: each("text"), textposition: each("position"),
      textfont: { size: 11, color: each("color"), shadow: "0 0 3px white, 0 0 3px white" },
    });
  }

  // `view` has `frame`, the chosen `bus`, `busTip` and `spanTip`. To be coloured it also has
  // `colours`, `range`, `title`, and `ofBus` or `ofSpan`. Its `extra` traces are laid on top.
  function paint(view) {
    shown = { ...view, marks: marksAt(view.frame) };
    const outline = { color: INK, width: 1.2 }, fresh = !chart;
    if (!fresh) ({ stroke, names } = fitToZoom());
    const onSpan = { tip: view.spanTip, pick: (span) => pick(spans.finish[span]) };
    const { idle, shapes } = lines({ ...view, open: new Set(data.open[view.frame]) });
    const traces = [
      idle,
      atSpans(drawn, {}, { ...onSpan, ...UNSEEN }),
      busDots(view),
      ...(view.colours ? [key(view)] : []),
      atBuses(sources, { symbol: "square", size: 11, color: INK }, { name: "source" }),
      ...(view.extra ?? []),
      atSpans(spans.regulators, { symbol: "diamond", size: 8, color: "white", line: outline }, { name: "regulator" }),
      ...findings(shown.marks),
      nameTrace(),
      atBuses(view.bus >= 0 ? [view.bus] : [], { symbol: "circle-open", size: 22, color: INK, line: { width: 2 } }),
    ];
    chart = draw("map", traces, {
      height: Math.min(Math.max(wanted, 400), 580), shapes,
      margin: { l: 0, r: view.colours ? 100 : 0, t: 0, b: 50 },
      legend: { orientation: "h", x: 0.01, y: 0, yanchor: "top", itemsizing: "constant" },
      xaxis: { visible: false, range: [...ranges.x] },
      yaxis: { visible: false, range: [...ranges.y], ...(schematic ? {} : { scaleanchor: "x" }) },
      dragmode: chart?.layout.dragmode ?? "pan", uirevision: undefined,
    }, { scrollZoom: true, displayModeBar: true });
    if (!fresh) return;
    chart.on("plotly_relayout", afterZoom);
    // A plain turn of the wheel scrolls the page, or the map would trap the reader.
    const spare = (event) => event.ctrlKey || event.metaKey || event.stopPropagation();
    chart.addEventListener("wheel", spare, { capture: true });
    afterZoom();
    whole = ranges; // as Plotly has widened it, to keep the map's proportions
  }

  // The next painting is close enough for a few dozen buses to be in view. A small feeder, or no
  // bus, gives the whole map.
  function aimAt(bus) {
    const [wide, high] = [whole.x, whole.y].map(([from, to]) => to - from);
    const away = buses.map((k) => Math.hypot((x[k] - x[bus]) / wide, (y[k] - y[bus]) / high)).sort((a, b) => a - b);
    const reach = buses.length > 60 && away.slice(25).find((distance) => distance > 0);
    const around = (at, size) => [at - reach * size, at + reach * size];
    ranges = reach ? { x: around(x[bus], wide), y: around(y[bus], high) } : whole;
  }

  return { paint, aimAt, atBuses, atSpans, buses, spans: drawn };
}
