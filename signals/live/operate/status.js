// Everything from the service goes in as text, never as markup: symbols come from the feed.
"use strict";

const byId = (id) => document.getElementById(id);
const digits = (places, more = {}) =>
  new Intl.NumberFormat("en", { minimumFractionDigits: places, maximumFractionDigits: places, ...more });
const formatter = (format) => (value) => (value === null ? "–" : format.format(value));
const SIGNED = { signDisplay: "exceptZero" };
const count = formatter(digits(0));
const money = formatter(digits(0, SIGNED));
const points = formatter(digits(1, SIGNED));
const percent = formatter(digits(2, { ...SIGNED, style: "percent" }));
const price = formatter(new Intl.NumberFormat("en", { maximumSignificantDigits: 8 }));
// A replay's bars arrive years after their stamps.
const seconds = (value) => (Math.abs(value) < 86400 ? `${digits(2).format(value)} s` : `${count(value / 86400)} days`);
const tone = (value) => (value > 0 ? "good" : value < 0 ? "bad" : "");
const action = (row) => (row.direction > 0 ? "buy" : "sell");
const trigger = (row) => `${row.leader} ${row.side}`.trim();

let clock;
const when = (time) => (time ? clock.format(new Date(time)) : "–");

function element(tag, text = "", classes = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className: classes });
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// A column is [heading, text of a row, classes, classes of a row]. An unchanged table keeps its selection.
const shown = {};
function table(id, rows, columns, empty) {
  const cells = rows.map((row) =>
    columns.map(([, text, classes = "", more]) => [text(row), `${classes} ${more ? more(row) : ""}`]));
  const content = JSON.stringify([cells, empty]);
  if (shown[id] === content) return;
  shown[id] = content;
  if (!rows.length) return byId(id).replaceChildren(element("p", empty, "muted"));
  const node = element("table");
  node.createTHead().insertRow().append(...columns.map(([heading, , classes]) => element("th", heading, classes)));
  const body = node.createTBody();
  for (const row of cells) body.insertRow().append(...row.map((cell) => element("td", ...cell)));
  byId(id).replaceChildren(node);
}

function showHealth(label, mood, lines) {
  Object.assign(byId("health"), { textContent: label, className: `badge ${mood}` });
  byId("faults").replaceChildren(...lines.map((line) => element("li", line, mood)));
  document.title = `${label} · tailedge live`;
}

function cards(id, rows) {
  byId(id).replaceChildren(...rows.map(([label, value, note, mood]) => {
    const card = element("div", label, "card");
    card.append(element("b", value, mood), element("small", note));
    return card;
  }));
}

function showVerdicts(state) {
  const moods = { edge: "good", "no edge": "bad", "too little data": "muted" };
  const verdicts = [["Backtest of these settings", state.evidence], ["Paper record", state.paper_verdict]];
  cards("verdicts", verdicts.filter(([, found]) => found)
    .map(([name, { label, text }]) => [name, label, text, moods[label] ?? "warn"]));
}

function showFigures({ paper, rules }) {
  const limit = paper.daily_loss_limit;
  const ruleNote = rules.id ? `${rules.id}${rules.pinned ? ", pinned" : ""}` : rules.needed ? "none yet" : "not needed";
  const trained = rules.train_end ? `, trained to ${when(rules.train_end).slice(0, 10)}` : "";
  const figures = [
    ["Paper profit", money(paper.profit), `${percent(paper.profit / paper.capital)} of capital`, tone(paper.profit)],
    ["Buy and hold", money(paper.baseline_return * paper.capital), `${percent(paper.baseline_return)} of capital`],
    ["This trading day", money(paper.day_profit), limit ? `limit ${percent(-limit)}` : "no loss limit", tone(paper.day_profit)],
    ["Costs paid", count(paper.costs), paper.profit && !paper.costs ? "none: profit is gross" : "fees, spread, slippage"],
    ["Rules", count(rules.count), ruleNote + trained],
    rules.failure && !rules.refitting
      ? ["Last refit", "failed", `see Events; next try ${rules.next_refit}`, "bad"]
      : ["Next refit", rules.refitting ? "running" : rules.next_refit ? "planned" : "none", rules.next_refit],
  ];
  cards("figures", figures);
}

function showCurve({ paper, last_bar }) {
  const box = byId("curve");
  byId("opening").textContent = paper.opening ? `${when(paper.opening.time)}: ${paper.opening.message}` : "";
  if (!paper.since) return box.replaceChildren(element("p", "Starts with the first bar that can signal.", "muted"));
  const [left, right, top, bottom] = [64, box.clientWidth - 4, 8, box.clientHeight - 20];
  const values = paper.curve.flat();
  const [low, high] = [Math.min(0, ...values), Math.max(1e-4, ...values)];
  const x = (index) => left + ((right - left) * index) / (paper.curve.length - 1);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  const chart = shape("svg", {
    role: "img",
    "aria-label": "Paper return beside buy and hold",
    viewBox: `0 0 ${box.clientWidth} ${box.clientHeight}`,
  });
  for (const level of [0, ...[low, high].filter((value) => Math.abs(y(value) - y(0)) > 12)]) {
    chart.append(shape("line", { x1: left, x2: right, y1: y(level), y2: y(level) }));
    chart.append(shape("text", { x: left - 6, y: y(level) + 4, "text-anchor": "end" }, percent(level)));
  }
  for (const [column, name] of [[1, "baseline"], [0, "paper"]]) {
    const path = paper.curve.map((point, index) => `${x(index)},${y(point[column])}`);
    chart.append(shape("polyline", { class: name, points: path.join(" ") }));
  }
  chart.append(shape("text", { x: left, y: bottom + 16 }, when(paper.since)));
  chart.append(shape("text", { x: right, y: bottom + 16, "text-anchor": "end" }, when(last_bar)));
  box.replaceChildren(chart);
}

function showFeed({ feed, risk }) {
  const { messages = 0, gaps = 0, ...others } = feed.counts;
  const link = feed.connected ? (feed.historic ? "replaying" : "connected") : "not connected";
  const rows = [
    ["market", feed.market_open ? "open now" : "closed now"],
    ...[["lag", feed.lag], ["clock skew", feed.clock_skew]]
      .filter(([, value]) => value !== null).map(([name, value]) => [name, seconds(value)]),
    ["messages", count(messages)],
    ["gaps", count(gaps), gaps ? "bad" : ""],
    ...Object.entries(risk.bad_prints).map(([symbol, total]) => [`bad prints of ${symbol}`, count(total), "bad"]),
    ...Object.entries(others).filter(([, total]) => total).map(([name, total]) => [name.replaceAll("_", " "), count(total)]),
  ];
  table("feed", rows, [[feed.address, (row) => row[0]], [link, (row) => row[1], "number", (row) => row[2] || ""]]);
}

function showTables(state) {
  const blocked = new Set(state.risk.blocked);
  const named = (symbol) => (blocked.has(symbol) ? `${symbol} (blocked)` : symbol);
  table("signals", state.signals, [
    ["Bar", (row) => when(row.time), "time"],
    ["Trigger", trigger],
    ["Signal", (row) => `${action(row)} ${row.target}`],
    ["Hold", (row) => count(row.hold), "number"],
    ["", (row) => (row.late ? "late" : ""), "number warn"],
  ], "None yet.");
  table("positions", state.positions, [
    ["Symbol", (row) => row.symbol],
    ["Weight", (row) => percent(row.weight), "number"],
    ["On paper", (row) => money(row.paper_value), "number"],
  ], "Flat.");
  table("rules", state.rules.rows, [
    ["Trigger", trigger],
    ["Beyond", (row) => row.beyond ?? "–", "number"],
    ["Signal", (row) => `${action(row)} ${named(row.target)}`, "", (row) => (blocked.has(row.target) ? "warn" : "")],
    ["Hold", (row) => count(row.hold), "number"],
    ["Training", (row) => points(row.training_bps), "number"],
    ["Live", (row) => points(row.live_bps), "number", (row) => tone(row.live_bps)],
    ["Signals", (row) => count(row.signals), "number"],
  ], state.rules.id ? "The last fit found no pair to trade." : "None.");
  const absent = new Set([...state.feed.silent, ...state.feed.unknown]);
  // This table may be a few bars behind the heading, so a symbol is late only against the others.
  const newest = Math.max(...state.symbols.map((row) => Date.parse(row.time) || 0));
  table("symbols", [...state.symbols].sort((a, b) => absent.has(b.symbol) - absent.has(a.symbol)), [
    ["Symbol", (row) => named(row.symbol), "", (row) => (absent.has(row.symbol) ? "bad" : blocked.has(row.symbol) ? "warn" : "")],
    ["Bar", (row) => when(row.time), "time", (row) => (Date.parse(row.time) === newest ? "" : "warn")],
    ["Close", (row) => price(row.close), "number"],
  ], "None yet.");
  table("events", state.events, [
    ["Time", (row) => when(row.time), "time"],
    ["", (row) => row.message, "prose", (row) => (row.trouble ? "warn" : "")],
  ], "None yet.");
}

function show(state) {
  // Swedish is the locale that writes times as 2024-03-01 09:00:30.
  clock = new Intl.DateTimeFormat("sv-SE", { dateStyle: "short", timeStyle: "medium", timeZone: state.timezone });
  const lines = [...state.faults, state.halted].filter(Boolean);
  document.body.classList.toggle("starting", state.starting);
  if (state.starting) return showHealth("Starting", "warn", lines);
  if (state.faults.length) showHealth("Unwell", "bad", lines);
  else showHealth(state.halted ? "Halted" : "Well", state.halted ? "warn" : "good", lines);
  byId("notes").replaceChildren(...state.risk.notes.map((note) => element("li", note)));
  byId("expiry").textContent = state.valid_until ? `valid until ${when(state.valid_until)}` : "";
  byId("simulated").hidden = !state.simulated;
  byId("clock").textContent = `Last bar ${when(state.last_bar)} · ${state.timezone}`;
  for (const part of [showVerdicts, showFigures, showCurve, showFeed, showTables]) part(state);
}

async function refresh() {
  setTimeout(refresh, 1000);
  if (refresh.busy) return;
  refresh.busy = true;
  // Built from parts, since fetch refuses an address that carries a user and a password.
  const address = new URL("status.json", location.origin + location.pathname);
  const state = await fetch(address, { signal: AbortSignal.timeout(5000) })
    .then((response) => response.json())
    .catch(() => null);
  refresh.busy = false;
  document.body.classList.toggle("stale", !state);
  if (state) show(state);
  else showHealth("Unreachable", "bad", ["The service does not answer. What follows is the last that it said."]);
}

refresh();
