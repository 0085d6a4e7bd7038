// The charts over time.

const MARKS = {
  refresh: ["refresh, model kept", "triangle-down-open", "soft"],
  swap: ["refresh, new model", "triangle-down", "filter"],
  change: ["channel changed", "diamond", "alarm"],
};
const LINE_COLOURS = ["#7b5cd6", "#c2529b", "#8a7a1d", "#3aa0c9", "#7a8794", "#9c5a3c"];
const LISTED_ALARMS = 50;

// A card whose series can be seen whole, in buckets, or in its latest rows.
function seriesCard(kind, tall, paint) {
  const card = plotCard("", kind, tall);
  const choice = element("select", "", new Option("whole run"), new Option("latest"));
  let shown;
  choice.ariaLabel = "Span";
  choice.onchange = () => show(shown);
  card.top.append(choice);

  function show(chart) {
    shown = chart;
    const { rows, width, recent } = chart.series;
    const whole = { ...chart.series, first: (width - 1) / 2 };
    const span = choice.selectedIndex ? { mean: recent, high: recent, width: 1, first: rows - recent[0].length } : whole;
    const x = span.mean[0].map((_, k) => chart.start + chart.step * Math.min(span.first + k * span.width, rows - 1));
    choice.hidden = rows <= recent[0].length;
    paint(card, chart, span, x, choice.value);
  }
  return Object.assign(card, { show: (chart) => chart === shown || show(chart) });
}

function drawError(card, lines, marks, unit, uirevision, note) {
  const from = lines[0].x[0];
  const traces = Object.entries(MARKS).flatMap(([kind, [name, symbol, tint]]) => {
    const x = marks.filter((mark) => mark[1] === kind && mark[0] >= from).map((mark) => mark[0]);
    const marker = { symbol, size: 9, color: colour(tint) };
    return x.length ? [points(name, x, x.map(() => 0.96), marker, { yaxis: "y2", hoverinfo: "x+name" })] : [];
  });
  const layout = {
    xaxis: axis(unit),
    yaxis: axis("error (dB)", { hoverformat: ".1f", domain: [0, 0.9] }),
    yaxis2: { range: [0.9, 1.02], domain: [0.9, 1], visible: false, fixedrange: true },
    showlegend: true,
    uirevision,
  };
  draw(card, [...lines, ...traces], layout, note);
}

function errorCard() {
  return seriesCard("error", false, (card, chart, { mean }, x, uirevision) => {
    const count = chart.outputs.length;
    const tints = [colour("after"), colour("before"), ...LINE_COLOURS];
    const lines = chart.outputs.map((_, k) => {
      const y = mean[k].map((power, at) => 10 * Math.log10(power / mean[count + k][at]));
      return curve(count > 1 ? `output ${k + 1}` : "error", x, y.map((db) => (Number.isFinite(db) ? db : NaN)), tints[k]);
    });
    card.heading.textContent = `Error of ${chart.node} over time`;
    const note = "What the model failed to predict, against the channel's output, before it had learned from it.";
    drawError(card, lines, chart.marks, "time (s)", uirevision, note);
  });
}

function savedErrorCard() {
  const card = plotCard("Error over time", "error");
  card.show = (chart) => {
    const lines = [curve("error", chart.times, chart.error_db, colour("after"))];
    drawError(card, lines, chart.marks, chart.rate ? "time (s)" : "samples", "kept", "As each model measured it.");
  };
  return card;
}

function listAlarms(details, alarms) {
  const rows = alarms.slice(-LISTED_ALARMS).reverse();
  details.hidden = !alarms.length;
  details.firstChild.textContent = alarms.length > rows.length ? `The latest ${rows.length} alarms` : `Alarms: ${rows.length}`;
  details.lastChild.replaceChildren(
    tableRow("th", ["Row", "Time", "Measured", "Predicted", "Score"]),
    ...rows.map(([at, time, ...numbers]) => tableRow("td", [`${at}`, time, ...numbers.map(short)])),
  );
}

// The band between the least and the greatest reading of each bucket.
function rangeTraces(span, x) {
  if (span.width === 1) return [];
  const fill = { fill: "tonexty", fillcolor: `${colour("after")}33`, hoverinfo: "skip" };
  return [
    curve("least", x, span.low[0], "transparent", 0, { showlegend: false, hoverinfo: "skip" }),
    curve(`range of ${span.width} rows`, x, span.high[0], "transparent", 0, fill),
  ];
}

function sensorCard() {
  const details = element("details", "", element("summary"), element("table"));
  const made = seriesCard("sensor", true, (card, chart, span, x, uirevision) => {
    const traces = rangeTraces(span, x);
    traces.push(curve("measured", x, span.mean[0], colour("after"), 2.2, x.length < 30 ? { mode: "lines+markers" } : {}));
    traces.push(curve("predicted", x, span.mean[1], colour("before"), 1.3));
    const layout = { xaxis: axis("row"), yaxis: axis(""), hovermode: "x unified", uirevision };
    if (chart.threshold) {
      const alarms = chart.alarms.filter(([row]) => row >= x[0] - span.width);
      const marker = { symbol: "circle-open", size: 11, color: colour("alarm"), line: { width: 2 } };
      traces.push(points("alarm", alarms.map((alarm) => alarm[0]), alarms.map((alarm) => alarm[2]), marker));
      traces.push(curve("score", x, span.high[2], colour("soft"), 1, { yaxis: "y2" }));
      const line = { width: 1, dash: "dash", color: colour("alarm") };
      layout.shapes = [{ type: "line", xref: "paper", yref: "y2", x0: 0, x1: 1, y0: chart.threshold, y1: chart.threshold, line }];
      layout.yaxis2 = axis("score", { domain: [0, 0.2], range: [0, 2 * chart.threshold], tickvals: [0, chart.threshold] });
      layout.yaxis.domain = [0.26, 1];
      layout.xaxis.anchor = "y2";
    }
    card.heading.textContent = `${chart.topic ? `${chart.topic}: ` : ""}${chart.column}, measured and predicted`;
    draw(card, traces, layout, `${chart.first ? `From ${chart.first} to ${chart.last}. ` : ""}${chart.note}`);
    listAlarms(details, chart.alarms);
  });
  made.append(details);
  return made;
}
