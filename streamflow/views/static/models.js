// The charts of one model.

function drawResponse(card, model, path, uirevision) {
  const hz = model.frequencies;
  const traces = [curve(path.after ? "before" : "response", hz, path.before, colour("before"), 2)];
  if (path.after) {
    traces.push(curve("filter's gain", hz, path.filter, colour("filter"), 1.3));
    traces.push(curve("after", hz, path.after, colour("after"), 2.4));
  }
  const all = traces.flatMap((trace) => trace.y);
  const top = quantile(all, 1);
  const bottom = Math.min(top - 12, Math.max(quantile(all, 0.01), top - (model.audio ? 70 : 120)));
  const band = model.filter.band;
  const shapes = band
    ? [{ type: "rect", layer: "below", yref: "paper", x0: band[0], x1: band[1], y0: 0, y1: 1, fillcolor: colour("band"), line: { width: 0 } }]
    : [];
  const yaxis = axis("gain (dB)", { range: [bottom - 3, top + 3], hoverformat: ".1f" });
  const note = model.filter.note + (band ? " The band to be corrected is shaded." : "");
  card.heading.textContent = path.after ? "Response before and after" : "Response";
  draw(card, traces, { xaxis: frequencyAxis(model), yaxis, shapes, hovermode: "x unified", uirevision }, note);
}

function drawRoom(card, model, room, uirevision) {
  const hz = room.frequencies;
  const what = room.after ? "each place, after" : "each place";
  const traces = room.places.map((level, k) =>
    curve(what, hz, level, colour(room.after ? "after" : "before"), 1, { opacity: 0.3, legendgroup: "places", showlegend: !k, hoverinfo: "skip" }),
  );
  traces.push(curve("target", hz, room.target, colour("soft"), 1.3, { line: { color: colour("soft"), width: 1.3, dash: "dash" } }));
  traces.push(curve("before", hz, room.before, colour("before"), 2));
  if (room.after) traces.push(curve("after", hz, room.after, colour("after"), 2.4));
  const top = Math.max(quantile(traces.flatMap((trace) => trace.y), 1), quantile(room.target, 1) + 6);
  const yaxis = axis("level (dB)", { range: [quantile(room.target, 0) - 18, top + 2], hoverformat: ".1f" });
  const [before, after] = room.unevenness_db.map((figure) => figure.toFixed(1));
  const figures = after ? `${before} dB before and ${after} dB after` : `${before} dB`;
  const note = `In sixths of an octave, where it was measured. Unevenness, the spread about the target: ${figures}.`;
  draw(card, traces, { xaxis: frequencyAxis(model), yaxis, hovermode: "x unified", uirevision }, note);
}

function drawDecay(card, { decay }, uirevision) {
  const traces = ["before", "after"].filter((key) => decay[key]).map((key) => curve(key, decay.ms, decay[key], colour(key), 2));
  const end = decay.ms.find((_, k) => traces.every((trace) => trace.y[k] < -60)) ?? decay.ms.at(-1);
  const xaxis = axis("time from the direct sound (ms)", { range: [decay.ms[0], end] });
  const yaxis = axis("energy to come (dB)", { range: [-60, 2], hoverformat: ".1f" });
  draw(card, traces, { xaxis, yaxis, hovermode: "x unified", uirevision }, "From 200 Hz to 12 kHz, at the first place.");
}

function drawImpulse(card, model, { impulse }, uirevision) {
  const [unit, scale] = model.audio ? ["time (ms)", 1000 / model.rate] : model.rate ? ["time (s)", 1 / model.rate] : ["samples", 1];
  const mode = impulse.values.length <= 64 ? "lines+markers" : "lines";
  const trace = curve("", impulse.frames.map((frame) => frame * scale), impulse.values, colour("before"), 1.2, { mode });
  draw(card, [trace], { xaxis: axis(unit), yaxis: axis(""), uirevision });
}

function drawRoots(card, roots, uirevision) {
  if (!roots.poles) return draw(card, [], {}, roots.note);
  const radii = ([re, im]) => re.map((x, k) => Math.hypot(x, im[k]));
  const reach = 1.08 * Math.max(1, ...radii(roots.poles), ...radii(roots.zeros).filter((radius) => radius < 1.6));
  const beyond = radii(roots.zeros).filter((radius) => radius > reach).length;
  const traces = [
    points("zeros", ...roots.zeros, { symbol: "circle-open", size: 6, color: colour("after") }),
    points("poles", ...roots.poles, { symbol: "x-thin", size: 6, line: { width: 1.3, color: colour("before") } }),
  ];
  const layout = {
    xaxis: axis("real", { range: [-reach, reach] }),
    yaxis: axis("imaginary", { range: [-reach, reach], scaleanchor: "x" }),
    shapes: [{ type: "circle", layer: "below", x0: -1, y0: -1, x1: 1, y1: 1, line: { width: 1, color: colour("soft") } }],
    uirevision,
  };
  draw(card, traces, layout, `${roots.note}${beyond ? ` Zeros further out: ${beyond}.` : ""}`);
}

function drawHankel(card, hankel) {
  const values = (hankel.values ?? []).filter((value, _, all) => value > 1e-16 * all[0]);
  if (!values.length) return draw(card, [], {}, hankel.values ? "None: the model has no dynamics." : hankel.note);
  const trace = points("", values.map((_, k) => k + 1), values, { size: 5, color: colour("after") });
  const xaxis = axis("state", values.length < 8 ? { dtick: 1 } : {});
  const decades = Math.log10(values[0] / values.at(-1));
  const yaxis = axis("", { type: "log", ...(decades > 2 ? { exponentformat: "power", dtick: Math.ceil(decades / 6) } : { minorloglabels: "complete", nticks: 5 }) });
  draw(card, [trace], { xaxis, yaxis }, hankel.note);
}

function drawHistory(card, model) {
  const { frames, frequencies, gain_db } = model.history;
  const z = frequencies.map((_, k) => gain_db.map((row) => row[k] - gain_db.at(-1)[k]));
  const reach = Math.max(1, quantile(z.flat().map(Math.abs), 0.97));
  const colorscale = [[0, colour("after")], [0.5, colour("card")], [1, colour("before")]];
  const end = frames.at(-1) + (frames.at(-1) - frames[0]) / frames.length; // a model holds until the next
  const x = [...frames, end].map((frame) => frame / (model.rate ?? 1));
  const colorbar = { thickness: 10, outlinewidth: 0, ticksuffix: " dB" };
  const trace = { type: "heatmap", name: "", x, y: frequencies, z, zmin: -reach, zmax: reach, colorscale, colorbar, zhoverformat: ".1f" };
  const layout = { xaxis: axis(model.rate ? "time (s)" : "samples", { showgrid: false }), yaxis: frequencyAxis(model) };
  draw(card, [trace], layout, "Each model's gain against the latest one's, over all paths.");
}

function modelSection() {
  const [name, figures, choice] = [element("h2"), element("span", "note"), element("select")];
  const [levels, decay] = [plotCard("The room, smoothed", "room", true), plotCard("Decay", "decay")];
  const response = plotCard("", "response", true);
  const impulse = plotCard("Impulse response", "impulse");
  const roots = plotCard("Poles and zeros", "roots");
  const hankel = plotCard("Hankel singular values", "hankel");
  const heading = element("div", "heading", name, figures, choice);
  const section = element("section", "", heading, levels, response, element("div", "row", decay, impulse, roots, hankel));
  let shown = [];
  choice.ariaLabel = "Path";
  choice.onchange = () => show(...shown);

  function show(model, structure) {
    shown = [model, structure];
    name.textContent = model.node ? `Model of ${model.node}${model.inverse ? `, undone by ${model.inverse}` : ""}` : model.history ? "Last model" : "Model";
    const some = model.all_paths > model.paths.length ? `; ${model.paths.length} of ${model.all_paths} paths are drawn` : "";
    figures.textContent = model.figures + some;
    const labels = model.paths.map((path) => `input ${path.input} → output ${path.output}`);
    if (labels.join() !== [...choice.options].map((option) => option.textContent).join()) {
      choice.replaceChildren(...labels.map((label) => new Option(label)));
    }
    choice.hidden = labels.length < 2 && model.audio;
    const path = model.paths[choice.selectedIndex];
    const room = model.room?.[path.source];
    levels.hidden = decay.hidden = !room;
    hankel.hidden = Boolean(model.room);
    roots.hidden = Boolean(model.room) && !room?.roots;
    drawResponse(response, model, path, choice.value);
    drawImpulse(impulse, model, path, choice.value);
    if (room) {
      drawRoom(levels, model, room, choice.value);
      drawDecay(decay, room, choice.value);
      if (room.roots) drawRoots(roots, room.roots, choice.value);
    }
    if (model.room) return;
    const missing = { note: structure?.failure ? `Not drawn: ${structure.failure}` : "Being computed…" };
    drawRoots(roots, structure?.roots?.[path.key] ?? missing, choice.value);
    drawHankel(hankel, structure?.hankel ?? missing);
  }
  return Object.assign(section, { show: (pair) => pair.every((one, k) => one === shown[k]) || show(...pair) });
}

function historyCard() {
  const card = plotCard("", "history");
  let shown;
  card.show = (model) => {
    card.heading.textContent = `How the model${model.node ? ` of ${model.node}` : ""} moved`;
    if (model !== shown) drawHistory(card, (shown = model));
  };
  return card;
}

function failureCard() {
  const card = element("p", "card");
  return Object.assign(card, { show: ([{ failure }]) => (card.textContent = `The models could not be drawn: ${failure}`) });
}
