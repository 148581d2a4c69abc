// Draws the charts of charts.py with plotly.js, each when it first comes near the screen.
"use strict";
const DATA = JSON.parse(document.getElementById("data").textContent);
const DAY_S = 86400;
// A study without a date is put in a leap year, whose days are shown by their number.
const ORIGIN_MS = Date.parse(`${DATA.date || "2000-01-01"}T00:00:00Z`);
const DAY = DATA.date ? "%-d %b" : "day %-j";
const SYMBOLS = { circle: "circle", square: "square", ring: "circle-open", cross: "x" };
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showTips: false,
  doubleClick: "reset",
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]],
};

// plotly.js reads a few tags in any text, and names come from users' files.
const asText = (text) => text.replace(/[&<>%]/g, (letter) => `&#${letter.charCodeAt(0)};`);
// As text, since plotly.js would shift a number by the reader's time zone.
const asDate = (time_s) => new Date(ORIGIN_MS + Math.round(1000 * time_s)).toISOString().slice(0, -1);
const shown = (value) => (Number.isFinite(value) ? value : null);

function numbers(index) {
  const text = DATA.arrays[index];
  const bytes = Uint8Array.from(atob(text.slice(1)), (letter) => letter.charCodeAt(0));
  return Array.from(text[0] === "8" ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer), shown);
}

function along(axis, values) {
  const seconds = { time: 1, day: DAY_S }[axis.kind];
  return seconds ? values.map((value) => asDate(value * seconds)) : values;
}

function reading(letter, axis) {
  const day = DATA.date || DATA.severalDays ? `${DAY}, ` : "";
  if (axis.kind === "map" || axis.names.length) return "";
  if (axis.kind === "time") return `%{${letter}|${day}%H:%M:%S}`;
  if (axis.kind === "day") return `%{${letter}|${DAY}}`;
  if (axis.kind === "hour") return `The hour from %{${letter}}:00`;
  return `${asText(axis.label)}: %{${letter}:,.5~r}`;
}

function colours(scale) {
  const title = { text: asText(scale.label), side: "right" };
  const colorbar = { title, thickness: 10, outlinewidth: 0, xpad: 4 };
  return { colorscale: scale.shares, showscale: true, colorbar };
}

function traces(panel, series) {
  const x = along(panel.x, numbers(series.x));
  const y = numbers(series.y);
  const values = series.values === null ? null : numbers(series.values);
  const lines = [series.texts.length ? "<b>%{text}</b>" : "", asText(series.label)];
  lines.push(reading("x", panel.x), reading("y", panel.y));
  if (values && series.style !== "band") {
    lines.push(`${asText(panel.scale.label)}: %{${series.style === "cells" ? "z" : "marker.color"}:,.5~r}`);
  }
  const trace = { x, y, meta: series.label, text: series.texts.map(asText) };
  if (series.name) trace.hovertemplate = `${lines.filter(Boolean).join("<br>")}<extra></extra>`;
  else trace.hoverinfo = "skip";

  if (series.style === "cells") {
    const z = y.map((_, row) => values.slice(row * x.length, (row + 1) * x.length));
    const [zmin, zmax] = panel.scale.ends;
    return [{ ...trace, type: "heatmap", z, zmin, zmax, hoverongaps: false, ...colours(panel.scale) }];
  }
  if (series.style === "bars") {
    const texts = { texttemplate: x[0] < 100 ? "%{x:.3~r}" : "%{x:,.0f}", textposition: "outside", cliponaxis: false };
    return [{ ...trace, ...texts, type: "bar", orientation: "h", width: 0.65, marker: { color: series.colour } }];
  }
  if (series.style === "band") {
    const edge = { ...trace, mode: "lines", line: { width: 0, color: series.colour } };
    return [edge, { ...edge, y: values, fill: "tonexty", fillcolor: `${series.colour}66` }];
  }
  if (series.style === "dots") {
    const marker = { size: series.width, symbol: SYMBOLS[series.symbol], color: series.colour };
    if (values) {
      const [cmin, cmax] = panel.scale.ends;
      Object.assign(marker, { color: values, cmin, cmax }, colours(panel.scale));
    }
    return [{ ...trace, mode: "markers", marker }];
  }
  const shape = series.style === "steps" ? "hv" : "linear";
  return [{ ...trace, mode: "lines", line: { color: series.colour, width: series.width, dash: series.dash, shape } }];
}

function axisLayout(axis, drawn) {
  if (axis.kind === "map") return { visible: false };
  const layout = { gridcolor: "#eceef0", linecolor: "#8a8f98", showline: true, zeroline: false, automargin: true };
  Object.assign(layout, { title: { text: asText(axis.label), standoff: 6 }, exponentformat: "none" });
  if (axis.limits) layout.range = axis.kind === "log" ? axis.limits.map(Math.log10) : along(axis, axis.limits);
  if (axis.kind === "log") Object.assign(layout, { type: "log", minorloglabels: "complete" });
  if (axis.kind === "log" && axis.limits && axis.limits[1] < 1000 * axis.limits[0]) layout.dtick = "D2";
  if (axis.kind === "count") layout.tickformat = ",d";
  if (axis.kind === "count" && Math.max(...drawn.slice(0, 5000)) < 8) layout.dtick = 1;
  if (axis.kind === "hour") {
    const hours = [0, 6, 12, 18, 24];
    Object.assign(layout, { tickvals: hours.map((hour) => hour - 0.5), ticktext: hours, showgrid: false });
  }
  if (axis.names.length) {
    const places = { tickvals: axis.names.map((_, i) => i), range: [axis.names.length - 0.5, -0.5] };
    Object.assign(layout, places, { ticktext: axis.names.map(asText), showgrid: false, fixedrange: true });
  }
  if (axis.kind === "day") Object.assign(layout, { type: "date", tickformat: DAY, showgrid: false });
  if (axis.kind === "day" && drawn.length < 15) layout.dtick = 1000 * DAY_S * (drawn.length < 6 ? 1 : 2);
  if (axis.kind === "time") {
    const day = DATA.severalDays ? `\n${DAY}` : "";
    const stops = [[null, 999, `%H:%M:%S.%L${day}`], [999, 59e3, `%H:%M:%S${day}`], [59e3, 86e6, `%H:%M${day}`], [86e6, null, DAY]];
    layout.type = "date";
    layout.tickformatstops = stops.map(([from, to, value]) => ({ dtickrange: [from, to], value }));
  }
  return layout;
}

function ruleShape(panel, rule) {
  const [value] = along(rule.upright ? panel.x : panel.y, [rule.value]);
  const ends = rule.upright
    ? { x0: value, x1: value, yref: "paper", y0: 0, y1: 1 }
    : { y0: value, y1: value, xref: "paper", x0: 0, x1: 1 };
  return { type: "line", line: { color: "#1c2024", width: 1, dash: rule.dash }, ...ends };
}

function draw(plot, panel, hidden) {
  const data = panel.series.flatMap((series) => traces(panel, series));
  for (const trace of data) trace.visible = !hidden.has(trace.meta);
  const map = panel.x.kind === "map";
  const layout = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2024" },
    margin: map ? { l: 2, r: 2, t: 4, b: 4 } : { l: 58, r: 14, t: 8, b: 26 },
    showlegend: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: "#fff", font: { color: "#1c2024" }, align: "left" },
    barmode: "overlay",
    // On a touch screen a drag should scroll the page, until a tool is chosen.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: axisLayout(panel.x, data.flatMap((trace) => trace.x)),
    yaxis: axisLayout(panel.y, data.flatMap((trace) => trace.y)),
    shapes: panel.rules.map((rule) => ruleShape(panel, rule)),
  };
  if (map && !panel.x.label) layout.yaxis.scaleanchor = "x";
  return Plotly.newPlot(plot, data, layout, CONFIG);
}

// Panels of one figure show the same stretch of time, or the same part of the map.
function link(plots, letters) {
  let busy = false;
  for (const plot of plots) {
    plot.on("plotly_relayout", async (change) => {
      const shared = Object.entries(change).filter(([key]) => letters.some((l) => key.startsWith(`${l}axis.`)));
      if (busy || !shared.length) return;
      busy = true;
      const others = plots.filter((other) => other !== plot);
      await Promise.all(others.map((other) => Plotly.relayout(other, Object.fromEntries(shared))));
      busy = false;
    });
  }
}

function legendEntry(mark, plots, hidden) {
  const button = document.createElement("button");
  const key = button.appendChild(document.createElement("i"));
  const colour = mark.colour || "#1c2024";
  const dash = { solid: "solid", dot: "dotted" }[mark.dash] || "dashed";
  if (mark.style === "dots") {
    const paint = mark.symbol === "ring" ? `border: 1px solid ${colour}` : `background: ${colour}`;
    key.style.cssText = `width: 9px; height: 9px; ${paint}; border-radius: ${mark.symbol === "square" ? 0 : 5}px`;
  } else if (mark.style === "band") key.style.cssText = `width: 22px; height: 10px; background: ${colour}66`;
  else key.style.cssText = `width: 22px; border-top: ${mark.style ? 2 : 1}px ${dash} ${colour}`;
  button.append(mark.label);
  button.disabled = !mark.style;
  button.addEventListener("click", () => {
    if (!hidden.delete(mark.label)) hidden.add(mark.label);
    button.setAttribute("aria-pressed", !hidden.has(mark.label));
    for (const plot of plots) Plotly.restyle(plot, { visible: plot.data.map((trace) => !hidden.has(trace.meta)) });
  });
  return button;
}

const waiting = new Map();
function show(figure) {
  waiting.get(figure)?.();
  waiting.delete(figure);
}
const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => show(entry.target)),
  { rootMargin: "600px" },
);
addEventListener("beforeprint", () => [...waiting.keys()].forEach(show));
addEventListener("afterprint", () => document.body.classList.remove("sheet-only"));
document.getElementById("print-sheet")?.addEventListener("click", () => {
  document.body.classList.add("sheet-only");
  print();
});

for (const chart of DATA.charts) {
  const figure = document.getElementById(chart.name);
  const plots = [...figure.querySelectorAll(".plot")];
  const hidden = new Set();
  const marks = [...chart.panels.flatMap((panel) => panel.series), ...chart.panels.flatMap((panel) => panel.rules)];
  const labelled = new Map(marks.filter((mark) => mark.label).map((mark) => [mark.label, mark]));
  figure.querySelector(".legend").append(...[...labelled.values()].map((mark) => legendEntry(mark, plots, hidden)));
  waiting.set(figure, async () => {
    await Promise.all(plots.map((plot, i) => draw(plot, chart.panels[i], hidden)));
    link(plots, { time: ["x"], day: ["x"], map: ["x", "y"] }[chart.panels[0].x.kind] || []);
    figure.dataset.drawn = "";
  });
  watcher.observe(figure);
}
