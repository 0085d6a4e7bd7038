// The look that all charts share.

function plotCard(title, kind, tall = false) {
  const heading = element("h3", "", title);
  const top = element("div", "heading", heading);
  const note = element("p", "note");
  const plot = element("div", `plot ${kind}${tall ? " tall" : ""}`);
  return Object.assign(element("div", "card", top, note, plot), { heading, top, note, plot });
}

function axis(title, more = {}) {
  const line = colour("line");
  return { title: { text: title, standoff: 6 }, gridcolor: line, zerolinecolor: line, automargin: true, ...more };
}

function curve(name, x, y, tint, width = 1.6, more = {}) {
  return { name, x, y, mode: "lines", line: { color: tint, width }, ...more };
}

function points(name, x, y, marker, more = {}) {
  return { name, x, y, mode: "markers", marker, ...more };
}

function draw(card, traces, layout, note = "") {
  card.note.textContent = note;
  card.plot.hidden = !traces.length;
  if (!traces.length) return;
  const shared = {
    margin: { l: 50, r: 10, t: 28, b: 40 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("soft") },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", font: { size: 12, color: colour("text") } },
    hoverlabel: { bgcolor: colour("card"), font: { color: colour("text") } },
    modebar: { bgcolor: "rgba(0,0,0,0)", color: colour("soft"), activecolor: colour("after") },
    uirevision: "kept",
  };
  const buttons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  Plotly.react(card.plot, traces, { ...shared, ...layout }, { responsive: true, displaylogo: false, modeBarButtons: buttons });
}

function quantile(values, share) {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  return sorted[Math.round(share * (sorted.length - 1))];
}

function frequencyAxis(model) {
  const title = model.rate ? "frequency (Hz)" : "frequency (cycles a sample)";
  const range = [model.frequencies[0], model.frequencies.at(-1)].map(Math.log10);
  if (!model.audio) return axis(title, { type: "log", range, dtick: 1, exponentformat: "power" });
  const tickvals = [1, 10, 100, 1e3, 1e4, 1e5, 1e6].flatMap((decade) => [decade, 2 * decade, 5 * decade]);
  const ticktext = tickvals.map((hz) => (hz < 1000 ? `${hz}` : `${hz / 1000}k`));
  return axis(title, { type: "log", range, tickvals, ticktext, hoverformat: ".0f" });
}
