// What every chart shares: colours, layout, the tooltip and clicks.

// Okabe and Ito's colours, which the common kinds of colour blindness tell apart.
const BLUE = "#0072b2", ORANGE = "#e69f00", GREEN = "#009e73", PINK = "#cc79a7";
const SKY = "#56b4e9", RED = "#d55e00", INK = "#1f2933", GREY = "#7b8794", PALE = "#e4e8ec";
const PHASE_COLOURS = { a: BLUE, b: ORANGE, c: GREEN, ab: BLUE, bc: ORANGE, ca: GREEN };
const LOW_TO_HIGH = ["#8c2d04", "#e8822b", "#bdbdb7", "#4a9fd4", "#0b3c78"];
const LIGHT_TO_HEAVY = ["#b4c6d2", "#6fa8cf", "#5d55a6", "#3a0b52"];
const DOUBTED = {
  suspect: { symbol: "diamond", size: 8, color: "white", line: { color: RED, width: 1.5 } },
  clipped: { symbol: "square", size: 9, color: RED },
  rejected: { symbol: "x", size: 11, color: RED },
};

const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" };

const colourScale = (colours) => colours.map((colour, k) => [k / (colours.length - 1), colour]);
const colourBar = (title) => ({
  title: { text: title, side: "right" }, thickness: 12, len: 0.85, outlinewidth: 0,
});

function axis(title, more = {}) {
  const text = { text: title, standoff: 8 };
  return { title: text, gridcolor: `${GREY}22`, zeroline: false, automargin: true, ...more };
}

// An axis with a lane for each name, the first on top.
function lanes(names, more = {}) {
  const ticks = { tickvals: indices(names.length), ticktext: names, ticks: "", ticklabelstandoff: 6 };
  return axis("", { ...ticks, range: [names.length - 0.5, -0.5], showgrid: false, fixedrange: true, ...more });
}

function level(y) {
  const line = { color: INK, width: 1, dash: "dash" };
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line };
}

// A trace may have `tip(point)`, which gives the lines of its tooltip, and `pick(point)`.
// The reader's zoom lasts while `layout.uirevision` does.
function draw(id, traces, layout, config = {}) {
  const chart = byId(id), fresh = !chart.traces;
  chart.traces = traces.filter((trace) => trace.x.length);
  const plain = chart.traces.map(({ tip, pick, ...trace }) => ({
    hoverinfo: tip ? "none" : "skip", showlegend: Boolean(trace.name), uid: trace.name && uid(trace.name), ...trace,
  }));
  const whole = {
    font: { family: getComputedStyle(chart).fontFamily, size: 12, color: INK },
    margin: { l: 64, r: 16, t: 30, b: 30 },
    legend: LEGEND, showlegend: true, hovermode: "closest", uirevision: "kept", ...layout,
  };
  showTip(); // it may be of another frame
  chart.style.height = `${whole.height}px`;
  delete whole.height; // a chart with a height of its own would not follow the window's width
  Plotly.react(chart, plain, whole, {
    responsive: true, displaylogo: false, showTips: false, doubleClick: "reset",
    // Named one by one, which leaves out any that would send the chart elsewhere.
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
    toImageButtonOptions: { filename: id, scale: 2 }, ...config,
  });
  if (fresh) {
    const ask = (what, { points: [at] }) => chart.traces[at.curveNumber][what]?.(at.pointNumber);
    chart.on("plotly_hover", (hover) => showTip(ask("tip", hover), hover.event));
    chart.on("plotly_unhover", () => showTip());
    chart.on("plotly_click", (click) => ask("pick", click));
  }
  return chart;
}

// A chart that is off the screen is redrawn only when it comes back or is printed, which keeps the
// slider quick. Of each kind of job, the latest stands.
const waitingJobs = new Map(), offScreen = new Set();

function whenSeen(id, job, kind = "draw") {
  waitingJobs.set(id, { ...waitingJobs.get(id), [kind]: job });
  if (!offScreen.has(id)) catchUp(id);
}

function catchUp(id) {
  const jobs = Object.values(waitingJobs.get(id) ?? {});
  waitingJobs.delete(id);
  jobs.forEach((job) => job());
}

const watcher = new IntersectionObserver((changes) => {
  for (const { target: { id }, isIntersecting } of changes) {
    if (isIntersecting) offScreen.delete(id), catchUp(id);
    else offScreen.add(id);
  }
});
document.querySelectorAll(".chart").forEach((chart) => watcher.observe(chart));
addEventListener("beforeprint", () => [...waitingJobs.keys()].forEach(catchUp));

// By this Plotly remembers which traces the reader has hidden. It must do as a CSS class.
const uid = (name) => [...name].map((letter) => letter.codePointAt(0).toString(36)).join("_");

function showTip(lines, mouse) {
  const tip = byId("tip");
  tip.hidden = !lines || !mouse;
  if (tip.hidden) return;
  tip.replaceChildren(...lines.filter(Boolean).map((line) => element("div", line)));
  const beside = (at, size, room) => Math.max(0, at + size + 30 < room ? at + 14 : at - size - 14);
  tip.style.left = tip.style.top = 0;
  const [width, height] = [tip.offsetWidth, tip.offsetHeight];
  tip.style.left = `${beside(mouse.clientX, width, innerWidth)}px`;
  tip.style.top = `${beside(mouse.clientY, height, innerHeight)}px`;
}
addEventListener("scroll", () => showTip());

// Markers at the items' places. `tip` and `pick` are asked about an item.
function dots(items, x, y, marker, { tip, pick, ...more } = {}) {
  const of = (ask) => ask && ((point) => ask(items[point]));
  return {
    x: items.map(x), y: items.map(y), mode: "markers", marker, tip: of(tip), pick: of(pick), ...more,
  };
}

// Several runs of [x, y] as one trace.
function runs(pieces, more) {
  const x = [], y = [];
  for (const piece of pieces) {
    for (const point of [...piece, [null, null]]) x.push(point[0]), y.push(point[1]);
  }
  return { x, y, mode: "lines", ...more };
}

// Thousands of runs as one shape. A trace would make an SVG element of each, ten times as slowly.
function strokes(pieces, more) {
  const path = pieces.map((piece) => `M${piece.join("L")}`).join("");
  // Not "between": Plotly leaves shapes of that layer on the screen when a redraw has fewer.
  return path ? [{ type: "path", path, layer: "below", fillrule: "nonzero", ...more }] : [];
}

// Points that are not drawn, but answer the pointer.
const UNSEEN = { mode: "lines", line: { width: 0 } };
