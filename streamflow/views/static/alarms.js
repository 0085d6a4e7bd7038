// What a `watch` node found: each sensor's state, and its alarms by kind over its readings.

const ALARM_KINDS = {
  spike: ["triangle-up", "#d62839"],
  shift: ["diamond", "#d62839"],
  cycle: ["circle", "#7b5cd6"],
  noise: ["star", "#c2529b"],
  stuck: ["square", "#8a7a1d"],
  silent: ["x", "#7a8794"],
  plant: ["hexagon", "#9c5a3c"],
  limit: ["cross", "#d62839"],
  forecast: ["triangle-right", "#e07b1a"],
  update: ["diamond-open", "#d62839"],
  over: ["circle-open", "#12917e"],
};

const sensorName = (series, column) => (series && series !== column ? `${series}: ${column}` : column);

function ageText(seconds) {
  if (seconds === null) return "";
  const [unit, size] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.round(seconds / size)} ${unit} ago`;
}

function statesCard() {
  const [heading, note, table] = [element("h3"), element("p", "note"), element("table", "states")];
  function show({ sensors, count, note: text }) {
    heading.textContent = count > sensors.length ? `Sensors: ${sensors.length} of ${count}, those in alarm first` : "Sensors";
    note.textContent = text;
    const rows = sensors.map(({ series, column, state, kinds, message, age_s }) => {
      const shown = element("span", state === "ok" ? "ok" : "alarmed", kinds.join(", ") || state);
      return tableRow("td", [sensorName(series, column), shown, ageText(age_s), message]);
    });
    table.replaceChildren(tableRow("th", ["Sensor", "State", "Last reading", "Latest news"]), ...rows);
  }
  return Object.assign(element("div", "card", heading, note, element("div", "scrolls", table)), { show });
}

function listMarks(details, marks) {
  const rows = marks.slice(-LISTED_ALARMS).reverse();
  details.hidden = !marks.length;
  details.firstChild.textContent = `Alarms and notices: ${marks.length > rows.length ? "the latest " : ""}${rows.length}`;
  details.lastChild.replaceChildren(
    tableRow("th", ["Time", "Row", "Kind", "Message"]),
    ...rows.map(({ row, time, kind, message }) => tableRow("td", [time, `${row}`, kind, message])),
  );
}

function alarmsCard() {
  const details = element("details", "", element("summary"), element("table"));
  const made = seriesCard("alarms", true, (card, chart, span, x, uirevision) => {
    const traces = [...rangeTraces(span, x), curve("measured", x, span.mean[0], colour("after"), 1.6)];
    traces.push(curve("expected", x, span.mean[1], colour("before"), 1.1));
    for (const [kind, [symbol, color]] of Object.entries(ALARM_KINDS)) {
      const own = chart.marks.filter((mark) => mark.kind === kind && !(mark.x < x[0] - span.width));
      const marker = { symbol, color, size: 12, line: { width: 1.5, color } };
      if (own.length) traces.push(points(kind, own.map((mark) => mark.x), own.map((mark) => mark.y), marker));
    }
    const line = { width: 1, dash: "dash", color: colour("alarm") };
    const shapes = chart.limits.map((y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line }));
    card.heading.textContent = `${sensorName(chart.topic, chart.column)}, with its alarms`;
    const layout = { xaxis: axis("reading"), yaxis: axis(""), hovermode: "x unified", shapes, uirevision };
    draw(card, traces, layout, chart.first ? `From ${chart.first} to ${chart.last}.` : "");
    listMarks(details, chart.marks);
  });
  made.append(details);
  return made;
}
