// The calibration's page.

const map = feederMap(show);

function show(bus) {
  const { element: names, start, finish } = data.map.spans;
  const busTip = (k) => [`Bus ${data.buses[k]}`];
  map.paint({ frame: 0, bus, busTip, spanTip: (k) => [names[k], `${data.buses[start[k]]} to ${data.buses[finish[k]]}`] });
  const notes = notesAt(0, bus);
  const lines = bus < 0 ? ["Click a bus or a finding, or search for one."] : notes.length ? notes : ["No finding here."];
  const heading = element("h3", bus < 0 ? "Findings" : busTip(bus)[0]);
  byId("details").replaceChildren(heading, ...lines.map((line) => element("p", line)));
}

function drawHeldOut(errors) {
  const traces = [["before", RED], ["after", BLUE]].map(([when, color]) => {
    const x = errors[when], y = x.map((_, k) => (100 * (k + 1)) / x.length);
    const tip = (k) => [`${when} calibration`, `${fixed(y[k], 0)} % are within ${fixed(x[k], 2)} V`];
    return { x, y, name: `${when} calibration`, mode: "lines", line: { color, shape: "hv" }, tip };
  });
  draw("held-out", traces, {
    height: 320,
    xaxis: axis("Error of the estimate (V on a 120 V base)", { rangemode: "tozero" }),
    yaxis: axis("Readings within it (%)", { range: [0, 103] }),
  });
}

show(-1);
startSearch((bus) => (map.aimAt(bus), show(bus)));
if (data["Held out"]) drawHeldOut(data["Held out"]);
