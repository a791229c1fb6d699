// The report's controls, and what each of them redraws.

const pick = (bus) => choose({ bus });
const map = data.map && feederMap(pick);

function go(bus, time) {
  const snapshot = series?.labels.indexOf(time) ?? -1;
  map?.aimAt(bus);
  choose({ bus, ...(snapshot < 0 ? {} : { frame: nearestFrame(snapshot) }) });
}

function goAndScroll(bus) {
  if (bus < 0) return;
  go(bus);
  byId("explore").scrollIntoView();
}

function nearestFrame(snapshot) {
  const gaps = series.kept.map((k) => Math.abs(k - snapshot));
  return gaps.indexOf(smallest(gaps));
}

const seek = (snapshot) => choose({ frame: nearestFrame(snapshot) });

function showTime() {
  const snapshot = series.kept[chosen.frame], trust = series.trust[snapshot];
  byId("time").value = chosen.frame;
  byId("now").value = series.labels[snapshot] + (isSolved() ? trust && `, trust ${trust}` : ", no estimate");
}

function choose(changes) {
  const changed = (...names) => names.some((name) => name in changes);
  Object.assign(chosen, changes);
  if (map) paintMap(map);
  showDetails(go);
  if (changed("frame", "bus", "phase", "scale")) whenSeen("profile", () => drawProfile(pick));
  if (changed("frame") && byId("loads")) whenSeen("loads", () => drawLoads(goAndScroll));
  if (series && changed("frame")) showTime(), moveCursor();
  if (timeCharts.size && changed("bus", "phase", "scale")) whenSeen("voltages", () => drawVoltages(seek));
}

function offer(id, values, read = String) {
  const select = byId(id);
  select.append(...values.map((value) => new Option(value)));
  select.selectedIndex = 0; // a browser restores the last choice on reloading
  select.onchange = () => choose({ [id]: read(select.value) });
}

if (map) offer("view", Object.keys(VIEWS).filter((name) => VIEWS[name].has?.() ?? true));
offer("phase", Object.keys(PHASE_COLOURS).filter((phase) => nodes.phase.includes(phase)));
offer("scale", [], Number);
startSearch(go);
choose({ frame: chosen.frame });
if (series) {
  // A drag sends more events than a large map can be drawn for, so only the latest is drawn.
  let waiting;
  byId("time").oninput = () => {
    cancelAnimationFrame(waiting);
    waiting = requestAnimationFrame(() => choose({ frame: byId("time").valueAsNumber }));
  };
  byId("worst").onclick = () => choose({ frame: series.worst });
}

// One at a time, so that the map is on the screen before the charts below it are drawn.
for (const [wanted, drawIt] of [
  [series, () => drawHistory(seek)],
  [data.Taps, drawTaps],
  [data.Residuals, (rows) => drawResiduals(rows, goAndScroll)],
  [data.Convergence, drawConvergence],
]) if (wanted) setTimeout(drawIt, 0, wanted);
