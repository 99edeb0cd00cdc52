// The list of trades and the chart of the open one. backtest/trades.py says what the columns hold.
// Symbols are the user's, so they go in as text and never as markup.
"use strict";

const LEADER_COLORS = ["#e69f00", "#009e73", "#cc79a7", "#56b4e9"];
const [INK, GREY, TARGET_COLOR] = ["#1c2330", "#8a93a0", "#0072b2"];

const signed = (value, places) =>
  value.toLocaleString("en", { signDisplay: "exceptZero", minimumFractionDigits: places, maximumFractionDigits: places });
const priced = (value) => value.toLocaleString("en", { maximumSignificantDigits: 7 });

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

  position(trade) {
    return this.direction[trade] > 0 ? "Long" : "Short";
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
    const column = all.symbols.indexOf(name);
    const closes = rows.map((row) => all.price(column, row));
    const before = closes.slice(0, signals[0].row - rows[0]).findLast(Number.isFinite) ?? closes.find(Number.isFinite);
    const y = closes.map((close) => (close / before - 1) * 100);
    const text = rows.map((row, at) => `${all.hovers[column]} ${priced(closes[at])}<br>${all.time(row)}`);
    const line = { color: LEADER_COLORS[place] ?? GREY, width: place in LEADER_COLORS ? 1.8 : 0.7 };
    lines.unshift({ x: rows, y, text, line, name: all.labels[column], showlegend: place in LEADER_COLORS, legendrank: place });
    for (const { row } of signals.filter((signal) => signal.leader === name)) {
      triggers.x.push(row);
      triggers.y.push(y[row - rows[0]]);
      triggers.text.push(`Trigger: ${text[row - rows[0]]}`);
    }
  });
  if (!lines.length) return [];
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

  figure.querySelector("h3").textContent = `Trade ${whole(all.row[trade] + 1)}: ${all.position(trade)} ${symbol}, ` +
    `${signed(all.tenthsOfBp[trade] / 10, 1)} bp, ${signed(all.cents[trade] / 100, 2)} after costs`;
  figure.querySelector("p").textContent = fills.map((fill) => `${fill.text}.`).join(" ");
  figure.querySelector("ul").replaceChildren(...signals.map(({ row, leader, side, direction }) =>
    make("li", `${all.time(row)}: ${leader || side ? `${leader} ${side} → ` : ""}${direction > 0 ? "buy" : "sell"} ${symbol}`)));
  const netted = `${whole(signals.length)} signals were netted while it was held. If its size changed, its entry price is an average. `;
  figure.querySelector("figcaption").textContent = (signals.length > 1 ? netted : "") +
    `Lines are closes as recorded, in ${all.zone} time; fills include spread and slippage. A dotted line is a break.`;

  const closes = rows.map((row) => all.price(column, row));
  const text = rows.map((row, at) => `${all.hovers[column]} ${priced(closes[at])}<br>${all.time(row)}`);
  const leaders = leaderTraces(all, signals, rows);
  const traces = [
    ...leaders,
    { x: rows, y: closes, text, name: all.labels[column], mode: "lines", line: { color: TARGET_COLOR }, showlegend: false },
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
  Plotly.react(box, traces, {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 64, r: 12, t: 28, b: 40 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    width: box.clientWidth,
    height: box.clientHeight,
    dragmode: false,
    legend: { orientation: "h", x: 0, xref: "container", y: 1, yref: "container", yanchor: "top", traceorder: "normal" },
    xaxis: { ...axis, zeroline: false, showgrid: false, tickangle: 0, tickvals, ticktext: tickvals.map((row) => all.time(row).replace(" ", "<br>")) },
    yaxis: { ...axis, domain: [0, leaders.length ? 0.47 : 1], title: { text: "Target's price", standoff: 6 }, tickformat: ",.7~r" },
    yaxis2: { ...axis, domain: [0.53, 1], title: { text: "Leader's move", standoff: 6 }, ticksuffix: "%" },
    shapes: [
      { ...upright, type: "rect", x0: fills[0].x, x1: fills[1].x, fillcolor: "rgba(0,114,178,0.1)", line: { width: 0 } },
      { ...upright, type: "line", x0: first, x1: first, line: { color: GREY, width: 1 } },
      ...breaks.map((row) => ({ ...upright, type: "line", x0: row - 0.5, x1: row - 0.5, line: { color: GREY, dash: "dot" } })),
    ],
  }, { displayModeBar: false });
}

// The table's current row is the open trade.
class TradeList extends Table {
  constructor(trades) {
    const byTime = range(0, trades.row.length).sort((a, b) => trades.row[a] - trades.row[b]);
    const column = (name, text, values) =>
      ({ name, text: (row) => text(byTime[row]), value: values && ((row) => values[byTime[row]]) });
    super(document.getElementById("trade-list"), [
      column("No.", (trade) => whole(trades.row[trade] + 1), trades.row),
      column("Side", (trade) => trades.position(trade)),
      column("Target", (trade) => trades.symbols[trades.target[trade]]),
      column("Entry", (trade) => trades.time(trades.entry[trade]), trades.entry),
      column("Net bp", (trade) => signed(trades.tenthsOfBp[trade] / 10, 1), trades.tenthsOfBp),
      column("Profit", (trade) => signed(trades.cents[trade] / 100, 2), trades.cents),
    ], byTime.length);
    Object.assign(this, { trades, byTime });

    const { from, number } = this.form.elements;
    [from.min, from.max] = [0, trades.clock.length - 1].map((row) => trades.time(row).slice(0, 10));
    this.filters.push((row) => !(trades.clock[trades.entry[byTime[row]]] < from.valueAsNumber));
    number.addEventListener("change", (event) => {
      event.stopPropagation();
      if (number.value) this.goTo(number.valueAsNumber);
    });
    this.body.addEventListener("click", ({ target }) => {
      this.show(this.top + target.closest("tr").sectionRowIndex, true);
      document.getElementById("trade").scrollIntoView({ block: "nearest" });
    });
    this.body.addEventListener("keydown", (event) => {
      const step = { ArrowUp: -1, ArrowDown: 1, PageUp: -PAGE_ROWS, PageDown: PAGE_ROWS, Home: -Infinity, End: Infinity }[event.key];
      if (!step) return;
      event.preventDefault();
      this.show(this.place + step, true);
    });
    this.arrange();
  }

  goTo(number) {
    const row = this.byTime.findIndex((trade) => this.trades.row[trade] === number - 1);
    if (row < 0) return void (this.status.textContent = `Trade ${number} is not in this report.`);
    if (!this.listed.includes(row)) this.form.reset();
    this.arrange(row);
  }

  show(place, focus = false) {
    super.show(place);
    const line = this.body.rows[this.place - this.top];
    document.getElementById("trade").hidden = !line;
    if (!line) return;
    Object.assign(line, { ariaCurrent: "true", tabIndex: 0 });
    if (focus) line.focus({ preventScroll: true });
    showTrade(this.trades, this.byTime[this.listed[this.place]]);
  }
}

async function listTrades() {
  const content = JSON.parse(document.getElementById("trade-data").textContent);
  return new TradeList(new Trades(content, await unpack(content)));
}
