// Line charts over slots. The legend shows the values and the events under the pointer.

import { colour, surface } from "./drawing.js";

const HEIGHT = 240;
const MARGIN = { left: 62, right: 30, top: 28, bottom: 40 };
const MARK_REACH = 8; // pixels from the pointer
// By an event's kind: label, colour name, symbol, and its row above the chart.
const MARKS = {
  fault: ["scheduled fault", "red", "▼", 0],
  "broker-back": ["channel broker back", "ink", "■", 0],
  "server-back": ["MQTT server back", "quiet", "□", 0],
  "gateway-gone": ["gateway silent", "red", "◆", 0],
  "gateway-back": ["gateway back", "green", "◇", 0],
  gone: ["source gone", "ink", "×", 1],
  back: ["source back", "green", "○", 1],
  restarted: ["source restarted", "purple", "▲", 1],
};
const exact = new Intl.NumberFormat("en", { maximumFractionDigits: 2 }).format;
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 }).format;

// At most `most` intervals, each of 1, 2 or 5 times a power of ten.
function ticks(low, high, most, finest = 0) {
  const least = Math.max((high - low) / Math.max(most, 1), finest);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

const scale = (low, high, from, to) => Object.assign(
  (value) => from + (to - from) * (value - low) / (high - low), { low, high, from, to },
);

function linearAxis(values, from, to) {
  const [low, high] = [1.05 * Math.min(0, ...values), 1.08 * Math.max(0, ...values) || 1];
  return Object.assign(scale(low, high, from, to), { ticks: ticks(low, high, 6) });
}

// From a power of ten, and over one at least. A zero lies on the lower edge.
function logAxis(values, from, to) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  const low = powers.length ? Math.floor(Math.min(...powers)) : 0;
  const high = Math.max(low + 1, ...powers) + 0.1;
  const place = scale(low, high, from, to);
  const factors = high - low > 3 ? [1] : [1, 2, 5];
  const steps = Array.from({ length: Math.ceil(high - low) }, (_, n) => 10 ** (low + n))
    .flatMap((power) => factors.map((factor) => factor * power));
  return Object.assign(
    (value) => place(Math.max(Math.log10(value), low)),
    { from, to, ticks: steps.filter((value) => Math.log10(value) <= high) },
  );
}

// A null among the points leaves a gap.
function stroke(pen, points, name, dash = [], width = 1) {
  Object.assign(pen, { strokeStyle: colour(name), lineWidth: width, lineJoin: "round" });
  pen.setLineDash(dash);
  pen.beginPath();
  points.forEach((point, at) => point && (points[at - 1] ? pen.lineTo(...point) : pen.moveTo(...point)));
  pen.stroke();
}

function drawAxes(pen, x, y, unit) {
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: colour("quiet") });
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  for (const value of y.ticks) {
    stroke(pen, [[x.from, y(value)], [x.to, y(value)]], "line");
    pen.fillText(short(value), x.from - 6, y(value));
  }
  pen.textAlign = "center";
  for (const slot of ticks(x.low, x.high, (x.to - x.from) / 80, 1)) {
    stroke(pen, [[x(slot), y.from], [x(slot), y.to]], "line");
    pen.fillText(exact(slot), x(slot), y.from + 13);
  }
  pen.fillText("slot", (x.from + x.to) / 2, HEIGHT - 9);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(unit, -(y.from + y.to) / 2, 8);
  pen.restore();
}

function legendEntry(...children) {
  const entry = document.createElement("span");
  entry.append(...children);
  return entry;
}

// Returns the legend's entries: the kinds on the chart, or the events near the pointer.
function drawMarks(pen, x, y, marks, pointer) {
  const inside = marks.filter(({ slot }) => slot <= x.high + 1);
  for (const { slot, kind } of inside) {
    const [, name, symbol, row] = MARKS[kind];
    stroke(pen, [[x(slot), y.from], [x(slot), y.to]], name, [2, 3]);
    pen.fillStyle = colour(name);
    pen.fillText(symbol, x(slot), 7 + 13 * row);
  }
  const entry = (kind, text) => {
    const [label, name, symbol] = MARKS[kind];
    const sign = Object.assign(document.createElement("b"), { textContent: symbol });
    sign.style.color = colour(name);
    return legendEntry(sign, ` ${text ?? label}`);
  };
  const near = inside.filter(({ slot }) => pointer !== null && Math.abs(x(slot) - pointer) <= MARK_REACH);
  return near.length
    ? near.map(({ kind, text }) => entry(kind, text))
    : [...new Set(inside.map(({ kind }) => kind))].map((kind) => entry(kind));
}

function draw({ holder, canvas, legend, pointer, unit, slots, lines, marks, peaks }) {
  const pen = surface(canvas, holder.clientWidth, HEIGHT);
  const all = lines.flatMap((line) => line[3]).filter(Number.isFinite);
  const first = peaks ? 0 : slots[0] ?? 0;
  const x = scale(
    first, Math.max(slots.at(-1) ?? 0, first + 1), MARGIN.left, holder.clientWidth - MARGIN.right,
  );
  const y = (peaks ? logAxis : linearAxis)(all, HEIGHT - MARGIN.bottom, MARGIN.top);
  drawAxes(pen, x, y, unit);
  const events = drawMarks(pen, x, y, marks, pointer);

  const start = (at) => (peaks ? slots[at - 1] ?? 0 : slots[at]);
  const distance = (at) => Math.max(x(start(at)) - pointer, pointer - x(slots[at]));
  const hovered = pointer === null || !slots.length
    ? null : slots.reduce((best, _, at) => (distance(at) < distance(best) ? at : best), 0);
  legend.replaceChildren();
  if (hovered !== null) {
    const [from, to] = [start(hovered), slots[hovered]];
    stroke(pen, [y.from, y.to].map((edge) => [x((from + to) / 2), edge]), "quiet");
    legend.append(legendEntry(to - from > 1 ? `slots ${exact(from + 1)}–${exact(to)}` : `slot ${exact(to)}`));
  }
  for (const [label, name, dash, values, width = 2] of lines) {
    const points = values.flatMap((value, at) => (
      value == null ? [null] : [start(at), slots[at]].map((slot) => [x(slot), y(value)])
    ));
    stroke(pen, points, name, dash, width);
    const sample = document.createElement("canvas");
    stroke(surface(sample, 22, 6), [[0, 3], [22, 3]], name, dash, width);
    const value = values[hovered] == null ? "–" : exact(values[hovered]);
    legend.append(legendEntry(sample, hovered === null ? label : `${label}: ${value}`));
  }
  legend.append(...events);
}

const charts = new Map();

function newChart(holder) {
  const canvas = Object.assign(document.createElement("canvas"), { role: "img" });
  const legend = Object.assign(document.createElement("p"), { className: "quiet legend" });
  const chart = { holder, canvas, legend, pointer: null };
  canvas.onpointermove = (event) => draw(Object.assign(chart, { pointer: event.offsetX }));
  canvas.onpointerleave = () => draw(Object.assign(chart, { pointer: null }));
  holder.append(canvas, legend);
  charts.set(holder, chart);
  return chart;
}

// Each line is [label, colour name, dash pattern, values, width]. With `peaks`, a value holds for the
// stretch that ends at its slot, and the axis is logarithmic.
export function drawLines(holder, unit, slots, lines, { marks = [], peaks = false } = {}) {
  const chart = charts.get(holder) ?? newChart(holder);
  chart.canvas.ariaLabel = `A line chart of ${unit} by slot`;
  draw(Object.assign(chart, { unit, slots, lines, marks, peaks }));
}
