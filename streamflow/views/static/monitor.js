// The monitor asks for its data, and asks again only once it has drawn the answer.

const BUTTONS = { bypass: "Bypass", freeze: "Freeze", refresh_now: "Refresh now" };
const STATE_EVERY_MS = 250;
const VIEWS_EVERY_MS = 1000;
const STALE_AFTER_MS = 3000;

class Notice extends Error {} // its message is for the user

async function ask(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token ? { Authorization: `Bearer ${token}` } : {}) };
  const response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(10000) });
  byId("login").hidden = response.status !== 401;
  const text = await response.text();
  if (!response.ok) throw new Notice(response.status === 401 ? "needs the token" : text);
  return text;
}

function showStatus(error) {
  const lost = error instanceof Notice ? error.message : "the run has ended, or cannot be reached";
  byId("status").textContent = error ? lost : "live";
  byId("status").className = error ? "lost" : "";
}

function switchCard() {
  const card = element("div", "card", element("h3"));
  card.show = ({ name, switches }) => {
    card.firstChild.textContent = name;
    Object.entries(switches).forEach(([action, on], k) => {
      const button = card.children[k + 1] ?? card.appendChild(element("button", action, BUTTONS[action]));
      const body = JSON.stringify({ node: name, action, ...(on === null ? {} : { value: !on }) });
      button.ariaPressed = on;
      button.disabled = action === "refresh_now" && switches.freeze;
      button.onclick = () => ask("command", { method: "POST", headers: { "Content-Type": "application/json" }, body }).catch(showStatus);
    });
  };
  return card;
}

let news = { elapsed_s: null, at: 0 };

async function updateState() {
  try {
    const state = decode(await ask("state"));
    showOverview(state);
    const switched = state.nodes.filter((node) => Object.keys(node.switches).length);
    reconcile(byId("controls"), switched.map((data) => ({ key: JSON.stringify([data.name, data.type]), make: switchCard, data })));
    if (state.elapsed_s !== news.elapsed_s) news = { elapsed_s: state.elapsed_s, at: performance.now() };
    showStatus(performance.now() - news.at > STALE_AFTER_MS ? new Notice("no blocks are passing") : null);
  } catch (error) {
    showStatus(error);
    byId("controls").querySelectorAll("button").forEach((button) => (button.disabled = true));
  }
}

const texts = { charts: "[]", models: "[]", structures: "[]" };
const views = { charts: [], models: [], structures: [] };

async function updateViews() {
  for (const path of Object.keys(views)) {
    const text = await ask(path).catch(() => texts[path]); // the status says why
    if (text !== texts[path]) [texts[path], views[path]] = [text, decode(text)];
  }
  showViews(views);
}

async function repeat(update, pause) {
  try {
    if (!document.hidden) await update();
  } finally {
    setTimeout(repeat, pause, update, pause);
  }
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.replace(/[^!-~]/g, ""));
};
repeat(updateState, STATE_EVERY_MS);
repeat(updateViews, VIEWS_EVERY_MS);
