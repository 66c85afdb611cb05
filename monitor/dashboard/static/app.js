// Polls the monitor and fills the page. Text only ever enters it as text nodes.

import { drawLines } from "./chart.js";
import { drawGrid, drawMu, drawPeaks } from "./drawing.js";

const POLL_MS = 1000;
const ORACLE_LINES = {
  "round-robin": ["blue", []],
  "best-rotation": ["orange", [3, 5]],
  "oldest-first": ["green", [9, 4]],
  "max-weight": ["red", []],
};
const SOURCE_COLOURS = ["blue", "orange", "green", "purple", "sky"]; // more sources share two lines
const byId = (id) => document.getElementById(id);
const formats = [0, 1, 2, 3].map((digits) => new Intl.NumberFormat(
  "en", { minimumFractionDigits: digits, maximumFractionDigits: digits },
));
const number = (value, digits = 0) => (value == null ? "–" : formats[digits].format(value));

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function showList(id, lines) {
  byId(id).replaceChildren(...lines.map((line) => element("li", "", line)));
}

const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

const estimated = (text, summary) => (summary.regret_is_estimate ? `${text} (estimate)` : text);

function showTotals({ summary }) {
  byId("setting").textContent = [
    "", counted(summary.sources, "source"), counted(summary.channels, "channel"),
    ...(summary.medium ? [`medium ${summary.medium}`] : []),
    summary.slot_ms ? `${summary.slot_ms} ms slots` : "lock-step", `seed ${summary.seed}`,
    ...(summary.hide.length ? [`hidden: ${summary.hide.join(", ")}`] : []),
    ...(summary.feedback_delay ? [`feedback ${counted(summary.feedback_delay, "slot")} late`] : []),
  ].join(" · ");
  const digits = summary.total_aoi < 1000 ? 2 : 0;
  byId("age").textContent = number(summary.total_aoi, digits);
  const oracleAge = estimated(`${summary.oracle} has ${number(summary.oracle_total_aoi, digits)}`, summary);
  byId("oracle-age").textContent = summary.oracle ? `total age; ${oracleAge}` : "total age";
  byId("oracle").textContent = summary.oracle ? estimated(`regret against ${summary.oracle}`, summary) : "";
  byId("regret-tile").hidden = !summary.oracle;
  byId("slot").textContent = number(summary.slots);
  byId("planned").textContent = `of ${number(summary.planned_slots)} slots`;
  byId("regret").textContent = number(summary.regret);
  byId("collisions").textContent = number(summary.collisions);
  byId("speed").textContent = number(summary.slots_per_second);
}

function showFiles({ files, folder }) {
  for (const link of document.querySelectorAll("nav a")) link.hidden = !files.includes(link.dataset.file);
  byId("folder").textContent = `The results are in ${folder}.`
    + (files.length && !files.includes("report.html") ? " There is no report yet." : "");
}

// With a feedback delay, an answer has that many slots more.
const deadline = (summary) => (summary.slot_ms ? summary.slot_ms * (1 + summary.feedback_delay) : undefined);

// Each is [title, class, cell]. A column that this world has no use for is left out.
function sourceColumns({ summary, sources: { rows }, history, finished }) {
  const any = (key) => rows.some((row) => row[key]);
  const quiet = (text) => element("span", "quiet", text);
  const drawn = (draw, ...values) => {
    const canvas = document.createElement("canvas");
    draw(canvas, ...values);
    return canvas;
  };
  const strip = (chart, limit) => (row) => (
    drawn(drawPeaks, chart.by_source[row.source], Math.max(0, ...chart.highest), limit)
  );
  const response = (key) => (row) => (row.response_ms ? `${number(row.response_ms[key], 1)} ms` : "–");
  const state = (row) => (finished && row.state !== "gone" ? "finished" : row.state);
  return [
    ["Source", "text", (row) => [`${row.source} `, quiet(row.name)]],
    ["State", "roomy", (row) => element("span", `state ${state(row)}`, state(row))],
    any("weight") && ["Weight", "number", (row) => row.weight],
    any("mu") && [summary.medium ? "Given μ" : "μ by channel", "roomy", (row) => drawn(drawMu, row.mu)],
    summary.medium && ["Measured μ", "roomy", (row) => drawn(drawMu, row.measured_mu)],
    ["Age", "number", (row) => number(row.age)],
    ["Mean age", "number", (row) => number(row.mean_aoi, 2)],
    summary.oracle && [estimated("Oracle's", summary), "number", (row) => number(row.oracle_mean_aoi, 2)],
    ["Highest", "number", (row) => number(row.max_aoi)],
    ["Age over the run", "roomy", strip(history.age)],
    ["Response over the run", "roomy", strip(history.response_ms, deadline(summary))],
    ["p99", "number", response("p99")],
    ["Slowest", "number", response("max")],
    any("idle") && ["Idle", "number", (row) => number(row.idle)],
    ["Missed", "number", (row) => number(row.missed)],
    ["Policy", "text", (row) => row.policy ?? "–"],
    any("reading") && ["Latest reading", "text", ({ reading }) => (
      reading ? [`${reading[1]} `, quiet(`slot ${number(reading[0])}`)] : "–"
    )],
  ].filter(Boolean);
}

function crowdText({ summary, sources, finished }) {
  const states = Object.entries(sources.states).map(([state, count]) => (
    `${number(count)} ${finished && state !== "gone" ? "finished" : state}`
  ));
  const [lowest, median, highest] = sources.mean_aoi.map((age) => number(age, 2));
  return `${states.join(", ")}. Mean ages run from ${lowest} to ${highest}, with median ${median}. `
    + `Below are ${sources.rows.length} of the ${number(summary.sources)}: the slowest to answer, `
    + "any that are not connected, outside devices, then "
    + (summary.oracle ? `${estimated("those furthest behind the oracle", summary)}.` : "the oldest.");
}

function showSources(run) {
  const [columns, { rows }] = [sourceColumns(run), run.sources];
  byId("crowd").textContent = rows.length < run.summary.sources ? crowdText(run) : "";
  byId("source-titles").replaceChildren(...columns.map(([title, kind]) => element("th", kind, title)));
  byId("sources").replaceChildren(...rows.map((row) => element(
    "tr", "", ...columns.map(([title, kind, cell]) => {
      const made = element("td", kind, ...[cell(row)].flat());
      made.dataset.title = title;
      return made;
    }),
  )));
  // Whether the rows fit depends on their columns and texts as much as on the screen.
  const holder = document.querySelector(".sources");
  holder.style.minHeight = `${holder.offsetHeight}px`; // or the trial would scroll the page
  holder.classList.remove("cards");
  holder.classList.toggle("cards", holder.scrollWidth > holder.clientWidth);
  holder.style.minHeight = "";
}

function showGrid({ recent: { slot, grid } }) {
  byId("grid-title").textContent =
    grid.of === "source" ? "Channel used in recent slots" : "Source on each channel in recent slots";
  for (const entry of byId("grid-legend").children) {
    entry.hidden = (entry.dataset.of ?? grid.of) !== grid.of;
  }
  drawGrid(byId("grid"), slot, grid);
}

function showChannels({ summary: { medium }, channels: { mu, pulls, is_mean: isMean, best_from: bestFrom } }) {
  const most = Math.max(1, ...pulls);
  const bar = (className, share) => {
    const filled = document.createElement("div");
    filled.style.width = `${100 * share}%`;
    return element("td", className, filled);
  };
  byId("best-note").hidden = bestFrom === null;
  const titles = medium ? ["Given μ", "Mean given μ"] : ["True μ", "Mean μ of the sources"];
  Object.assign(byId("mu-title"), { textContent: titles[Number(isMean)], hidden: !mu.length });
  byId("channels").replaceChildren(...pulls.map((count, n) => element(
    "tr", mu[n] >= (bestFrom ?? Infinity) ? "best" : "",
    element("td", "", n + 1),
    ...(mu.length ? [element("td", "number", number(mu[n], 3)), bar("bar mu", mu[n])] : []),
    element("td", "number", number(count)),
    bar("bar", count / most),
  )));
}

function showRegret({ summary, regret, history: { marks } }) {
  byId("regret-section").hidden = !summary.oracle;
  if (!summary.oracle) return;
  byId("regret-title").textContent = estimated("Cumulative regret", summary);
  byId("regret-note").textContent =
    `Total age above that of an oracle on ${summary.medium ? "seeded draws of the given μ" : "the same channels"}.`;
  const lines = Object.entries(regret.against).map(([name, values]) => (
    [`against ${name}`, ...ORACLE_LINES[name], values, name === summary.oracle ? 5 : 2]
  ));
  drawLines(byId("regret-chart"), "slots of age", regret.slot, lines, { marks });
}

function peakLines({ sources }, chart, highestLabel) {
  if (sources > SOURCE_COLOURS.length) {
    return [[highestLabel, "orange", [], chart.highest, 1.5], ["median source", "blue", [], chart.median, 1.5]];
  }
  return Object.entries(chart.by_source).map(([source, values], at) => (
    [`source ${source}`, SOURCE_COLOURS[at], [], values, 1.5]
  ));
}

function showHistory({ summary, history: { slot, stretch, age, response_ms: responses, marks } }) {
  const each = stretch > 1 ? ` A step is a source's highest in ${number(stretch)} slots.` : "";
  byId("age-note").textContent = `The age, in slots, of the newest update received from a source.${each}`;
  drawLines(byId("age-chart"), "slots of age", slot, peakLines(summary, age, "oldest source"), { marks, peaks: true });

  const lines = peakLines(summary, responses, "slowest source");
  if (summary.slot_ms) lines.push(["deadline", "ink", [6, 4], slot.map(() => deadline(summary))]);
  byId("response-note").textContent = `Until the attempt arrives.${each}`;
  drawLines(byId("response-chart"), "milliseconds", slot, lines, { marks, peaks: true });
}

function show({ headline, run }) {
  byId("headline").textContent = headline;
  document.querySelector("main").hidden = !run;
  document.querySelector("nav").hidden = !run;
  if (!run) return;
  showFiles(run);
  showTotals(run);
  showList("notes", run.notes);
  showSources(run);
  showGrid(run);
  showRegret(run);
  showHistory(run);
  showChannels(run);
  showList("events", [...run.events].reverse());
}

let latest = null;
addEventListener("resize", () => latest && show(latest));

async function poll() {
  const fresh = document.hidden ? latest : await fetch("state").then((r) => r.json(), () => null);
  setTimeout(poll, POLL_MS);
  if (fresh) {
    show(latest = fresh);
  } else if (latest) {
    const closed = "The monitor has closed. This is the last view; the final figures are in the run's report.";
    const { headline, run } = latest;
    show(latest = { headline: run?.finished ? headline : closed, run: run && { ...run, files: [] } });
  }
}
poll();
