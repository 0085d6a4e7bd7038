// The figures, the graph and the table of nodes.

const BOX = { width: 128, height: 42, across: 176, down: 66, margin: 16 };
const METER_DB = 80;

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Each node stands to the right of all that feed it. An edge that skips columns gets a free place in each.
function layOut(nodes) {
  const [places, taken, edges] = [new Map(), [], []];
  const claim = (column, wish) => {
    const rows = (taken[column] ??= new Set());
    let row = wish;
    while (rows.has(row)) row += 1;
    rows.add(row);
    return { column, row, x: BOX.margin + column * BOX.across, y: BOX.margin + row * BOX.down + BOX.height / 2 };
  };
  const feeds = (node) => [
    ...node.inputs.map((name) => [name, "edge"]),
    ...(node.model_from !== null && !node.closes_loop ? [[node.model_from, "edge model"]] : []),
  ];
  for (const node of nodes) {
    const sources = feeds(node).map(([name]) => places.get(name));
    const column = Math.max(-1, ...sources.map((place) => place.column)) + 1;
    places.set(node.name, claim(column, sources.find((place) => place.column === column - 1)?.row ?? 0));
  }
  const through = (from, to) => Array.from({ length: Math.max(0, to - from) }, (_, k) => claim(from + k, 0));
  for (const node of nodes) {
    const end = places.get(node.name);
    for (const [name, kind] of feeds(node)) {
      const start = places.get(name);
      edges.push({ kind, stops: [start, ...through(start.column + 1, end.column), end] });
    }
    if (node.closes_loop) edges.push({ kind: "edge model", stops: [places.get(node.model_from), end], back: true });
  }
  return { places, edges, columns: taken.length, rows: Math.max(...taken.flatMap((rows) => [...rows])) + 1 };
}

function edgePath({ stops, back }) {
  const [start, end] = [stops[0], stops.at(-1)];
  if (back) {
    const [from, to, top] = [start.x + BOX.width / 2, end.x + BOX.width / 2, BOX.height / 2];
    const above = Math.min(start.y, end.y) - top - 30;
    return `M${from},${start.y - top} C${from},${above} ${to},${above} ${to},${end.y - top}`;
  }
  const bends = stops.slice(1).map(({ x, y }, k) => {
    const middle = x - (BOX.across - BOX.width) / 2;
    return `H${stops[k].x + BOX.width} C${middle},${stops[k].y} ${middle},${y} ${x},${y}`;
  });
  return `M${start.x + BOX.width},${start.y} ${bends.join(" ")}`;
}

function drawGraph(nodes) {
  const holder = byId("graph");
  const key = JSON.stringify(nodes.map((node) => [node.name, node.type, node.inputs, node.model_from]));
  if (holder.key === key) return;
  const { places, edges, columns, rows } = layOut(nodes);
  const fitted = (text) => (text.length > 16 ? `${text.slice(0, 15)}…` : text);
  const boxes = nodes.map(({ name, type }) => {
    const { x, y } = places.get(name);
    return shape(
      "g",
      {},
      shape("title", {}, name),
      shape("rect", { x, y: y - BOX.height / 2, width: BOX.width, height: BOX.height, rx: 7 }),
      shape("text", { x: x + BOX.width / 2, y: y - 2 }, fitted(name)),
      shape("text", { x: x + BOX.width / 2, y: y + 13, class: "type" }, type),
    );
  });
  const arrow = { id: "arrow", viewBox: "0 0 8 8", refX: 8, refY: 4, markerWidth: 5, markerHeight: 5, orient: "auto" };
  const lines = edges.map((edge) => shape("path", { class: edge.kind, d: edgePath(edge), "marker-end": "url(#arrow)" }));
  const width = 2 * BOX.margin + (columns - 1) * BOX.across + BOX.width;
  const height = 3 * BOX.margin + (rows - 1) * BOX.down + BOX.height;
  const size = { viewBox: `0 ${-BOX.margin} ${width} ${height}`, style: `max-width:${width}px;min-width:${0.65 * width}px` };
  holder.replaceChildren(shape("svg", size, shape("marker", arrow, shape("path", { d: "M0,0 L8,4 L0,8z" })), ...lines, ...boxes));
  holder.key = key;
}

function meter(level) {
  if (!level) return [];
  const share = (db) => `${Math.min(100, Math.max(0, 100 * (1 + db / METER_DB)))}%`;
  const [bar, peak] = [element("i"), element("b")];
  bar.style.width = share(level.rms_db);
  peak.style.left = share(level.peak_db);
  const text = level.peak_db < -150 ? "silent" : `${Math.round(level.rms_db)} / ${Math.round(level.peak_db)} dB`;
  return [element("span", level.peak_db > -0.01 ? "meter clips" : "meter", bar, peak), text];
}

function nodeRow(node) {
  return element(
    "tr",
    "",
    element("td", "", node.name, element("small", "", node.type)),
    element("td", "level", ...meter(node.level)),
    element("td", "number", node.load_percent === null ? "" : `${node.load_percent.toFixed(1)} %`),
    element("td", "note", node.figures),
  );
}

function showOverview({ title, extent, tiles, nodes }) {
  document.title = `${title} · streamflow`;
  byId("title").textContent = title;
  byId("extent").textContent = extent;
  const tile = ({ label, value, warns }) =>
    element("div", warns ? "card warns" : "card", element("div", "label", label), element("div", "value", value));
  byId("tiles").replaceChildren(...tiles.map(tile));
  byId("running").hidden = !nodes.length;
  byId("levels").style.fontSize = nodes.some((node) => node.level) ? "" : 0;
  byId("loads").style.fontSize = nodes.some((node) => node.load_percent !== null) ? "" : 0;
  byId("nodes").replaceChildren(...nodes.map(nodeRow));
  if (nodes.length) drawGraph(nodes);
}
