"use strict";

const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtonsToRemove: ["select2d", "lasso2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "orbitRotation", "resetCameraLastSave3d"],
};

const TIME_LABEL_WIDTH = 115;
const NARROW = 480;

// In letters, of which a Chinese character takes the room of two.
const longest = (texts) => Math.min(16, Math.max(0, ...texts.map((text) => text.replace(/[\u2e80-\uffff]/g, "..").length)));

// Panels go under each other, and an axis keeps as many of its names as can be read.
function narrow(layout, width, height) {
  const axes = (letter) => Object.keys(layout).filter((key) => key.startsWith(`${letter}axis`)).map((key) => layout[key]);
  for (const axis of axes("x").filter((axis) => axis.ticktext)) {
    const room = (width - 70 - 5 * longest(layout.yaxis?.ticktext ?? [])) / axis.ticktext.length;
    const kept = (_, place) => place % Math.ceil(10 / room) === 0;
    Object.assign(axis, { tickvals: axis.tickvals.filter(kept), ticktext: axis.ticktext.filter(kept) });
    axis.tickangle = 90;
    if (room < 12) axis.tickfont = { size: 8 };
  }
  for (const axis of axes("y").filter((axis) => axis.ticktext)) {
    Object.assign(axis, { showticklabels: true, tickfont: { size: axis.ticktext.length > 12 ? 8 : 10 } });
    if (layout.coloraxis) axis.title = { text: "" };
  }
  if (layout.yaxis?.scaleanchor) {
    // The names around the network's circle need their pixels, however small the circle gets.
    for (const note of layout.annotations) note.font = { size: Math.min(9, note.font?.size ?? 9) };
    const extent = 1.06 / (1 - (2 * 6.4 * longest(layout.annotations.map((note) => note.text))) / width);
    layout.xaxis.range = [-extent, extent];
    layout.yaxis.range = [-extent, extent];
  }
  if (layout.scene) return Math.min(height, width + 30);
  if (!(layout.grid?.columns > 1)) return height;
  const columns = Math.floor(layout.grid.columns / 2);
  const rows = Math.ceil(layout.annotations.length / columns);
  const taller = (height * rows) / layout.grid.rows;
  Object.assign(layout.grid, { columns, rows, xgap: 0.25 });
  if (!layout.coloraxis) {
    layout.margin = { t: 100 }; // The legend may take three lines.
    return taller;
  }
  // Upright names go under each heat map, and the colour scale under both.
  const below = { orientation: "h", thickness: 8, yref: "container", y: 0, yanchor: "bottom" };
  Object.assign(layout.coloraxis.colorbar, below, { title: { text: "λ", side: "top" } });
  layout.grid.ygap = 180 / (height + 60);
  return taller + 140;
}

// Draws the plot for its width, unless it has been drawn for much the same.
async function drawPlot(plot) {
  const [width, times] = [plot.clientWidth, Math.floor(plot.clientWidth / TIME_LABEL_WIDTH)];
  if (plot.dataset.times === String(times)) return;
  plot.dataset.times = times;
  const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
  const height = Number((plot.dataset.height ??= plot.clientHeight));
  plot.style.height = `${width < NARROW ? narrow(layout, width, height) : height}px`;
  if (layout.xaxis?.nticks) layout.xaxis.nticks = Math.max(2, times);
  // A finger on a chart scrolls the page, until the reader picks a tool.
  if (matchMedia("(pointer: coarse)").matches && !layout.scene) layout.dragmode = false;
  await Plotly.newPlot(plot, data, layout, PLOT_CONFIG);
}

// A 3-D scene can take seconds, so a plot is drawn only once it is near the screen, and one at a time.
function drawNear() {
  const near = (plot) => Math.abs(plot.getBoundingClientRect().top) < 1.5 * innerHeight;
  drawing = drawing.then(async () => {
    for (const plot of plots) {
      if (!near(plot)) continue;
      await new Promise((resume) => setTimeout(resume));
      await drawPlot(plot);
    }
  });
  return drawing;
}

async function fitPage() {
  const width = (fittedWidth = innerWidth);
  delete document.body.dataset.ready;
  for (const table of tables) table.fit();
  await drawNear();
  const list = await trades;
  list?.show(list.place);
  document.body.dataset.ready = width;
}

const drawAll = () => Promise.all(plots.map(drawPlot));
const plots = [...document.querySelectorAll(".plot")];
const tables = [...document.querySelectorAll(".columns")].map(listTable);
const trades = document.getElementById("trade-data") && listTrades();
let [drawing, fittedWidth] = [Promise.resolve()];
fitPage();
const watcher = new IntersectionObserver(drawNear, { rootMargin: "25%" });
for (const plot of plots) watcher.observe(plot);
addEventListener("beforeprint", drawAll);
addEventListener("toggle", () => tables.forEach((table) => table.fit()), true);
addEventListener("resize", () => innerWidth !== fittedWidth && fitPage());
