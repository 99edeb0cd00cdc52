// The list of trades and the chart of the open one. backtest/trades.py says what the columns hold.
// Symbols are the user's, so they go in as text and never as markup.
"use strict";

const PAGE_ROWS = 14;
const LEADER_COLORS = ["#e69f00", "#009e73", "#cc79a7", "#56b4e9"];
const [INK, GREY, TARGET_COLOR] = ["#1c2330", "#8a93a0", "#0072b2"];

const make = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });
const signed = (value, places) =>
  value.toLocaleString("en", { signDisplay: "exceptZero", minimumFractionDigits: places, maximumFractionDigits: places });
const whole = (value) => value.toLocaleString("en");
const priced = (value) => value.toLocaleString("en", { maximumSignificantDigits: 7 });
const plain = (text, limit) =>
  (text.length > limit ? `${text.slice(0, limit - 1)}…` : text)
    .replace(/[&<>%$]/g, (mark) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[mark] ?? `&#${mark.charCodeAt(0)};`);
const range = (start, stop) => Array.from({ length: stop - start }, (_, step) => start + step);

async function unpack({ columns, bytes }) {
  const [text, found] = [atob(bytes), {}];
  const packed = new Uint8Array(text.length).map((_, at) => text.charCodeAt(at));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  let start = 0;
  for (const [name, length, width, stepped] of columns) {
    const values = (found[name] = new Float64Array(length));
    for (let at = 0; at < length; at++) {
      let code = 0;
      for (let plane = width - 1; plane >= 0; plane--) code = code * 256 + planes[start + plane * length + at];
      values[at] = (code % 2 ? -(code + 1) / 2 : code / 2) + (stepped && at ? values[at - 1] : 0);
    }
    start += length * width;
  }
  return found;
}

class Trades {
  constructor(content, columns) {
    Object.assign(this, content, columns);
    // The clock is the market's own, so it is printed as if it were UTC.
    this.timeLength = this.clock.some((ms) => ms % 1000) ? 23 : this.clock.some((ms) => ms % 60000) ? 19 : 16;
    this.closes = this.symbols.map(() => new Map());
    let [cell, next] = [0, 0];
    this.runStart.forEach((start, run) => {
      for (let at = start; at < start + this.runLength[run]; at++) {
        const [column, row] = [Math.floor(at / this.clock.length), at % this.clock.length];
        if (this.known[cell++]) this.closes[column].set(row, this.ticks[next++]);
      }
    });
  }

  time(row) {
    return new Date(this.clock[row]).toISOString().slice(0, this.timeLength).replace("T", " ");
  }

  // The close, or a fill that lay `offset` from it in the last decimal. NaN without a bar.
  price(column, row, offset = 0) {
    return (this.closes[column].get(row) * this.tickSizes[column] + offset) / 10 ** this.decimals[column];
  }

  name(trade) {
    return `${this.direction[trade] > 0 ? "Long" : "Short"} ${this.symbols[this.target[trade]]}`;
  }

  signalsOf(trade) {
    return range(this.firstSignal[trade], this.firstSignal[trade] + this.signals[trade])
      .filter((signal) => this.trigger[signal] + this.untilEnd[signal] > this.entry[trade])
      .map((signal) => ({
        row: this.trigger[signal],
        leader: this.leaders[this.leader[signal]],
        side: this.sides[this.side[signal]],
        direction: this.wanted[signal],
      }));
  }
}

function leaderTraces(all, signals, rows) {
  const names = [...new Set(signals.map((signal) => signal.leader))].filter((name) => all.symbols.includes(name));
  const [lines, triggers] = [[], { x: [], y: [], text: [] }];
  names.forEach((name, place) => {
    const closes = rows.map((row) => all.price(all.symbols.indexOf(name), row));
    const before = closes.slice(0, signals[0].row - rows[0]).findLast(Number.isFinite) ?? closes.find(Number.isFinite);
    const y = closes.map((close) => (close / before - 1) * 100);
    const text = rows.map((row, at) => `${plain(name, 40)} ${priced(closes[at])}<br>${all.time(row)}`);
    const line = { color: LEADER_COLORS[place] ?? GREY, width: place in LEADER_COLORS ? 1.8 : 0.7 };
    lines.unshift({ x: rows, y, text, line, name: plain(name, 14), showlegend: place in LEADER_COLORS, legendrank: place });
    for (const { row } of signals.filter((signal) => signal.leader === name)) {
      triggers.x.push(row);
      triggers.y.push(y[row - rows[0]]);
      triggers.text.push(`Trigger: ${text[row - rows[0]]}`);
    }
  });
  const marker = { symbol: "circle-open", size: 10, color: INK, line: { width: 1.5 } };
  return [...lines, { ...triggers, name: "Trigger", mode: "markers", marker }]
    .map((trace) => ({ mode: "lines", hoverinfo: "text", yaxis: "y2", ...trace }));
}

function showTrade(all, trade) {
  const figure = document.getElementById("trade");
  const [column, entry, signals] = [all.target[trade], all.entry[trade], all.signalsOf(trade)];
  const [exit, symbol, closed] = [entry + all.held[trade], all.symbols[column], all.closed[trade]];
  const first = signals[0]?.row ?? entry;
  const rows = range(Math.max(first - all.around, 0), Math.min(exit + all.around + 1, all.clock.length));
  const fills = [
    ["Entry", entry, all.entryPrice[trade], all.atOpen[trade], all.direction[trade]],
    [closed ? "Exit" : "Still open", exit, all.exitPrice[trade], closed && all.atOpen[trade], -all.direction[trade]],
  ].map(([name, row, offset, atOpen, side]) => {
    const price = all.price(column, row, offset);
    const when = `${atOpen ? "at the open of the bar to " : ""}${all.time(row)}`;
    // A bar's open comes just after the close before it.
    return { name, side, price, x: atOpen ? row - 0.9 : row, text: `${name} ${priced(price)}, ${when}` };
  });

  figure.querySelector("h3").textContent = `Trade ${whole(all.row[trade] + 1)}: ${all.name(trade)}, ` +
    `${signed(all.tenthsOfBp[trade] / 10, 1)} bp, ${signed(all.cents[trade] / 100, 2)} after costs`;
  figure.querySelector("p").textContent = fills.map((fill) => `${fill.text}.`).join(" ");
  figure.querySelector("ul").replaceChildren(...signals.map(({ row, leader, side, direction }) =>
    make("li", `${all.time(row)}: ${leader || side ? `${leader} ${side} → ` : ""}${direction > 0 ? "buy" : "sell"} ${symbol}`)));
  const netted = `${whole(signals.length)} signals were netted while it was held. If its size changed, its entry price is an average. `;
  figure.querySelector("figcaption").textContent = (signals.length > 1 ? netted : "") +
    `Lines are closes as recorded, in ${all.zone} time; fills include spread and slippage. A dotted line is a break.`;

  const closes = rows.map((row) => all.price(column, row));
  const text = rows.map((row, at) => `${plain(symbol, 40)} ${priced(closes[at])}<br>${all.time(row)}`);
  const traces = [
    ...leaderTraces(all, signals, rows),
    { x: rows, y: closes, text, name: plain(symbol, 14), mode: "lines", line: { color: TARGET_COLOR }, showlegend: false },
    ...fills.map(({ name, side, price, x, text }, place) => ({
      x: [x], y: [price], text: [text.replace(", ", "<br>")], name, mode: "markers", cliponaxis: false,
      marker: { symbol: side > 0 ? "triangle-up" : "triangle-down", size: 12, color: place ? "#d55e00" : INK },
    })),
  ].map((trace) => ({ hoverinfo: "text", ...trace }));

  const box = figure.querySelector(".prices");
  const step = Math.ceil(rows.length / Math.max(2, Math.floor(box.clientWidth / 100)));
  const tickvals = rows.filter((row) => (row - first) % step === 0 && row > rows[0] + step / 4 && row < rows.at(-1) - step / 4);
  const upright = { yref: "paper", y0: 0, y1: 1, layer: "below" };
  const breaks = rows.slice(1).filter((row) => all.clock[row] - all.clock[row - 1] > all.longestStep);
  const axis = { fixedrange: true, automargin: true, gridcolor: "#e9ecf1", zerolinecolor: "#b9c0cb" };
  return Plotly.react(box, traces, {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 64, r: 12, t: 28, b: 40 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    width: box.clientWidth,
    height: box.clientHeight,
    dragmode: false,
    legend: { orientation: "h", x: 0, xref: "container", y: 1, yref: "container", yanchor: "top", traceorder: "normal" },
    xaxis: { ...axis, zeroline: false, showgrid: false, tickangle: 0, tickvals, ticktext: tickvals.map((row) => all.time(row).replace(" ", "<br>")) },
    yaxis: { ...axis, domain: [0, 0.47], title: { text: plain(symbol, 14), standoff: 6 }, tickformat: ",.7~r" },
    yaxis2: { ...axis, domain: [0.53, 1], title: { text: "Leader's move", standoff: 6 }, ticksuffix: "%" },
    shapes: [
      { ...upright, type: "rect", x0: fills[0].x, x1: fills[1].x, fillcolor: "rgba(0,114,178,0.1)", line: { width: 0 } },
      { ...upright, type: "line", x0: first, x1: first, line: { color: GREY, width: 1 } },
      ...breaks.map((row) => ({ ...upright, type: "line", x0: row - 0.5, x1: row - 0.5, line: { color: GREY, dash: "dot" } })),
    ],
  }, { displayModeBar: false });
}

async function listTrades() {
  const content = JSON.parse(document.getElementById("trade-data").textContent);
  const all = new Trades(content, await unpack(content));
  const card = document.getElementById("trade-list");
  const [form, body, status] = ["form", "tbody", "[role=status]"].map((part) => card.querySelector(part));
  const { target, from, order, number } = form.elements;
  const byTime = range(0, all.row.length).sort((a, b) => all.row[a] - all.row[b]);
  let [listed, place] = [byTime, 0];

  function open(wanted) {
    const focused = body.contains(document.activeElement);
    place = Math.max(0, Math.min(wanted, listed.length - 1));
    const top = place - (place % PAGE_ROWS);
    body.replaceChildren(...listed.slice(top, top + PAGE_ROWS).map((trade, step) => {
      const [row, button] = [make("tr"), make("button", whole(all.row[trade] + 1))];
      row.insertCell().append(button);
      row.append(make("td", all.name(trade), "name"), make("td", all.time(all.entry[trade]), "time"),
        make("td", signed(all.tenthsOfBp[trade] / 10, 1), "number"), make("td", signed(all.cents[trade] / 100, 2), "number wide"));
      row.ariaCurrent = String(top + step === place);
      button.tabIndex = top + step === place ? 0 : -1;
      row.addEventListener("click", () => {
        button.focus({ preventScroll: true });
        open(top + step);
        document.getElementById("trade").scrollIntoView({ block: "nearest" });
      });
      return row;
    }));
    if (focused) body.querySelector("[tabindex='0']").focus({ preventScroll: true });
    status.textContent = listed.length
      ? `${whole(top + 1)} to ${whole(top + body.rows.length)} of ${whole(listed.length)}` : "No trade matches.";
    document.getElementById("trade").hidden = !listed.length;
    return listed.length && showTrade(all, listed[place]);
  }

  function arrange() {
    listed = byTime.filter((trade) =>
      (!target.value || all.target[trade] === Number(target.value)) && !(all.clock[all.entry[trade]] < from.valueAsNumber));
    const sign = { time: 0, best: -1, worst: 1 }[order.value];
    listed.sort((a, b) => sign * (all.cents[a] - all.cents[b]));
  }

  function goToNumber() {
    if (!number.value) return;
    const trade = all.row.indexOf(number.valueAsNumber - 1);
    if (trade < 0) return void (status.textContent = `Trade ${number.value} is not in this report.`);
    if (!listed.includes(trade)) {
      target.value = from.value = "";
      arrange();
    }
    open(listed.indexOf(trade));
  }

  for (const column of new Set(all.target)) target.add(new Option(all.symbols[column], column));
  [from.min, from.max] = [0, all.clock.length - 1].map((row) => all.time(row).slice(0, 10));
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("change", (event) => (event.target === number ? goToNumber() : (arrange(), open(0))));
  for (const button of card.querySelectorAll(".pager button")) {
    button.addEventListener("click", () => open(place - (place % PAGE_ROWS) + PAGE_ROWS * button.value));
  }
  body.addEventListener("keydown", (event) => {
    const step = { ArrowUp: -1, ArrowDown: 1, PageUp: -PAGE_ROWS, PageDown: PAGE_ROWS, Home: -Infinity, End: Infinity }[event.key];
    if (!step) return;
    event.preventDefault();
    open(place + step);
  });
  return { redraw: () => open(place) };
}
