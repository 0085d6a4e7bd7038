"use strict";
// Names come from users, so they reach the page only as text nodes, and never reach Plotly, which reads markup.

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const short = (value) => (value === null ? "" : String(Number(value.toPrecision(6))));

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

const tableRow = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));

function decode(text) {
  return JSON.parse(text, (_, value) => {
    if (typeof value?.float64 !== "string") return value;
    const bytes = Uint8Array.from(atob(value.float64), (letter) => letter.charCodeAt(0));
    return Array.from(new Float64Array(bytes.buffer), (number) => (Number.isFinite(number) ? number : NaN));
  });
}

// Keeps one child of `parent` for each item, so that zoom, choices and focus outlast an update.
// An item is {key, make, data}, and make() returns an element with a method show(data).
function reconcile(parent, items) {
  const old = new Map([...parent.children].map((child) => [child.key, child]));
  const wanted = items.map(({ key, make }) => old.get(key) ?? Object.assign(make(), { key }));
  for (const child of old.values()) {
    if (wanted.includes(child)) continue;
    child.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
    child.remove();
  }
  wanted.forEach((child, k) => {
    if (parent.children[k] !== child) parent.insertBefore(child, parent.children[k] ?? null);
  });
  wanted.forEach((child, k) => child.show(items[k].data));
}

function showViews({ models, structures, charts }) {
  const [first, ...rest] = models.map((data) => ({
    key: JSON.stringify(["model", data.node, data.inverse, Boolean(data.failure)]),
    make: data.failure ? failureCard : modelSection,
    data: [data, structures.find((one) => one.failure || one.node === data.node)],
  }));
  const overTime = charts.map((data) => ({
    key: JSON.stringify([data.kind, data.node, data.topic, data.column]),
    make: { error: errorCard, saved_error: savedErrorCard, sensor: sensorCard, states: statesCard, alarms: alarmsCard }[data.kind],
    data,
  }));
  const moved = new Map(models.filter((model) => model.history).map((model) => [model.node, model]));
  const histories = [...moved].map(([node, data]) => ({ key: JSON.stringify(["history", node]), make: historyCard, data }));
  const errors = overTime.filter(({ data }) => data.kind.endsWith("error"));
  const sensors = overTime.filter((item) => !errors.includes(item));
  reconcile(byId("views"), [...sensors, ...(first ? [first] : []), ...errors, ...rest, ...histories]);
}
