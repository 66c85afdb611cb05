// The canvases.

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`).trim();

export function surface(canvas, width, height) {
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  canvas.style.width = `${width}px`;
  canvas.style.height = `${height}px`;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

// Bars on a log scale up to `top`, so that a dead source does not flatten the rest. Each is at least
// a pixel wide, so that no peak fades away. Those above `limit` are orange.
export function drawPeaks(canvas, peaks, top, limit = Infinity) {
  const [width, height] = [140, 22];
  const pen = surface(canvas, width, height);
  const [within, beyond] = ["blue", "orange"].map(colour);
  const step = width / peaks.length;
  peaks.forEach((peak, at) => {
    if (peak === null) return;
    const bar = Math.max(1, height * Math.log1p(peak) / Math.log1p(top || 1));
    pen.fillStyle = peak > limit ? beyond : within;
    pen.fillRect(Math.floor(at * step), height - bar, Math.ceil(step), bar);
  });
  canvas.role = "img";
}

// A cell for each channel, from white at μ = 0 to blue at 1. An unknown μ is a dash.
export function drawMu(canvas, mu) {
  const width = Math.min(20 * mu.length, 128);
  const [pen, cell] = [surface(canvas, width, 18), width / mu.length];
  pen.fillStyle = colour("blue");
  mu.forEach((value, n) => {
    pen.globalAlpha = value ?? 1;
    if (value === null) pen.fillRect((n + 0.3) * cell, 8, 0.4 * cell, 2);
    else pen.fillRect(n * cell, 0, cell, 18);
  });
  Object.assign(canvas, { className: "framed", role: "img", title: mu.map((value) => value ?? "–").join(" ") });
}

// A cell is [outcome, what to write in it if anything, whether it won a collision].
export function drawGrid(canvas, slots, { of, rows }) {
  const longest = Math.max(...rows.flatMap((each) => each.cells.map(([, text]) => `${text}`.length)));
  const [margin, cell, row] = [74, Math.max(24, 8 * longest + 6), 21];
  const width = canvas.parentElement.clientWidth - 24;
  const shown = Math.max(0, Math.min(rows[0].cells.length, Math.floor((width - margin) / cell)));
  const pen = surface(canvas, width, (rows.length + 1) * row);
  const [orange, ink, quiet] = ["orange", "ink", "quiet"].map(colour);
  const fills = {
    delivered: colour("blue"), failed: colour("failed"), lost: orange, idle: colour("idle"), missed: "white",
  };
  const write = (text, x, y, align, fill) => {
    Object.assign(pen, { textAlign: align, fillStyle: fill });
    pen.fillText(text, x, y + 14);
  };
  pen.font = "12px system-ui, sans-serif";
  rows.forEach(({ number, cells }, index) => {
    const y = index * row;
    write(`${of} ${number}`, 0, y, "left", quiet);
    cells.slice(cells.length - shown).forEach(([outcome, text, won], at) => {
      const x = margin + at * cell;
      const [edge, inset] = outcome === "missed" ? [quiet, 1] : [orange, 3 * won];
      pen.fillStyle = inset ? edge : fills[outcome];
      pen.fillRect(x, y, cell - 2, row - 2);
      pen.fillStyle = fills[outcome];
      pen.fillRect(x + inset, y + inset, cell - 2 - 2 * inset, row - 2 - 2 * inset);
      if (text) write(text, x + cell / 2 - 1, y, "center", outcome === "delivered" ? "white" : ink);
    });
  });
  if (shown < 1) return;
  const bottom = rows.length * row;
  write(`slot ${slots.at(-shown).toLocaleString("en")}`, margin, bottom, "left", quiet);
  if (shown > 6) write(slots.at(-1).toLocaleString("en"), margin + shown * cell, bottom, "right", quiet);
}
