// The server draws the view and escapes every name in it. This only keeps it current.
const POLL_MS = 500;
const TIMEOUT_MS = 5000;
let shown = "";
let heardMs = null;

async function refresh() {
  let state = null;
  try {
    const reply = await fetch("view", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    state = await reply.json();
  } catch {
    // The page says so below.
  }
  if (state) {
    heardMs = state.age_s === null ? null : performance.now() - 1000 * state.age_s;
    if (state.html !== shown) document.getElementById("view").innerHTML = shown = state.html;
  }
  document.getElementById("lost").hidden = state !== null;
  document.body.classList.toggle("stale", state === null || state.stale);
  document.getElementById("age").textContent =
    heardMs === null ? "No data yet" : `Data ${duration((performance.now() - heardMs) / 1000)} old`;
  setTimeout(refresh, POLL_MS);
}

function duration(seconds) {
  const [name, size] = [["h", 3600], ["min", 60]].find((unit) => seconds >= 2 * unit[1]) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${name}`;
}

refresh();
