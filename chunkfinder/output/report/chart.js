// Axes, lines and points on a canvas.

const COLOURS = {
  ink: "#1c2430", data: "#39424e", faint: "#8a94a1", blue: "#1d6fc0", red: "#d9480f", green: "#2b8a3e",
  source: "rgba(65, 182, 196, 0.2)", flagged: "rgba(120, 120, 120, 0.22)",
};
const FONT = '11.5px system-ui, "Segoe UI", Helvetica, Arial, sans-serif';
const LINE_HEIGHT = 14;
const DASHES = [[6, 4], [2, 3]];
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

const minus = (text) => text.replace("-", "−");
const powerOfTen = (power) =>
  "10" + String(power).replace("-", "⁻").replace(/\d/g, (digit) => SUPERSCRIPTS[digit]);

const painters = new Map();
const resizing = new ResizeObserver((changes) => changes.forEach(({ target }) => repaint(target)));

// Draw on a canvas with `painter(pen, width, height)`, now and whenever its size changes.
function paint(canvas, painter) {
  if (!painters.has(canvas)) resizing.observe(canvas);
  painters.set(canvas, painter);
  repaint(canvas);
}

function repaint(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  if (width < 120 || !height) return;
  // At least twice the screen's resolution, so that a saved image is fit to print.
  const density = Math.max(devicePixelRatio, 2);
  canvas.width = width * density;
  canvas.height = height * density;
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, width, height);
  pen.font = FONT;
  painters.get(canvas)(pen, width, height);
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
}

// Round values between two limits, and the power of ten that their labels leave out.
function linearTicks(ends, most) {
  const [low, high] = limits(ends), step = roundStep((high - low) / Math.max(most, 2));
  const size = Math.floor(Math.log10(Math.max(-low, high)));
  const power = size < -2 || size > 5 ? 3 * Math.floor(size / 3) : 0;
  const decimals = Math.min(Math.max(power - Math.floor(Math.log10(step) + 1e-9), 0), 12);
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high && ticks.length < 50; n++) {
    ticks.push({ value: n * step, text: minus(((n * step) / 10 ** power).toFixed(decimals)) });
  }
  return { ticks, power };
}

function decadeTicks([low, high], most) {
  const ticks = [], step = Math.ceil((high - low) / most);
  for (let value = Math.max(Math.ceil(low), 0); value <= high; value += step) {
    ticks.push({ value, text: powerOfTen(value) });
  }
  return { ticks, power: 0 };
}

function scaledLabel(label, power) {
  if (!power) return label;
  return label.includes(" (") ? label.replace(" (", ` (${powerOfTen(power)} `) : `${label} (${powerOfTen(power)})`;
}

const widestOf = (pen, ticks) => Math.max(...ticks.map(({ text }) => pen.measureText(text).width), 10);

// The place of each key from the left of a legend of this width, and its line.
function placeKeys(pen, keys, width) {
  let x = 0, line = 0;
  return keys.map((key) => {
    const length = pen.measureText(key.name).width + 20;
    if (x && x + length > width) [x, line] = [0, line + 1];
    const placed = { ...key, x, line };
    x += length + (key.mark === "point" ? 2 : 12);
    return placed;
  });
}

function padded([low, high], below = 0.06, above = below) {
  if (!(high >= low)) return [-1, 1];
  const span = high - low || Math.abs(high) * 2 || 1;
  return [low - below * span, high + above * span];
}

// A rectangle of the canvas, with the ranges of x and y that it shows.
class Plot {
  constructor(pen, box, xRange, yRange) {
    Object.assign(this, { pen, xRange, yRange }, box);
    this.right = box.left + box.width;
    this.bottom = box.top + box.height;
  }

  across(x) { return this.left + ((x - this.xRange[0]) / (this.xRange[1] - this.xRange[0])) * this.width; }
  down(y) { return this.bottom - ((y - this.yRange[0]) / (this.yRange[1] - this.yRange[0])) * this.height; }

  clipped(draw) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(this.left, this.top, this.width, this.height);
    this.pen.clip();
    draw(this.pen);
    this.pen.restore();
  }

  // A blank breaks the line. With `steps`, each value is level across its channel.
  line(xs, ys, { colour, width = 1, dash = [], steps = false, closed = false, fill = null }) {
    this.clipped((pen) => {
      pen.beginPath();
      for (let i = 0, last = xs.length - 1; i <= last; i++) {
        if (!Number.isFinite(ys[i])) continue;
        const y = this.down(ys[i]);
        const before = xs[i - 1] ?? 2 * xs[0] - xs[1], after = xs[i + 1] ?? 2 * xs[last] - xs[last - 1];
        pen[Number.isFinite(ys[i - 1]) ? "lineTo" : "moveTo"](this.across(steps ? (before + xs[i]) / 2 : xs[i]), y);
        if (steps) pen.lineTo(this.across((xs[i] + after) / 2), y);
      }
      if (closed) pen.closePath();
      Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round", fillStyle: fill });
      pen.setLineDash(dash);
      if (fill) pen.fill();
      pen.stroke();
    });
  }

  points(xs, ys, colour, radius) {
    this.clipped((pen) => {
      pen.fillStyle = colour;
      xs.forEach((x, i) => {
        pen.beginPath();
        pen.arc(this.across(x), this.down(ys[i]), radius, 0, 2 * Math.PI);
        pen.fill();
      });
    });
  }

  band(from, to, colour) {
    const [left, right] = limits([this.across(from), this.across(to)]);
    this.clipped((pen) => {
      pen.fillStyle = colour;
      pen.fillRect(left, this.top, Math.max(right - left, 1), this.height);
    });
  }

  // Centred text is moved, and if need be narrowed, to stay on the canvas.
  text(words, x, y, align = "center", turn = 0) {
    const { pen } = this, room = (turn ? pen.canvas.clientHeight : pen.canvas.clientWidth) - 2;
    const half = Math.min(pen.measureText(words).width, room) / 2;
    const within = (place) => Math.min(Math.max(place, half + 1), room + 1 - half);
    if (align === "center") [x, y] = turn ? [x, within(y)] : [within(x), y];
    pen.save();
    Object.assign(pen, { fillStyle: COLOURS.ink, textAlign: align, textBaseline: "middle" });
    pen.translate(x, y);
    pen.rotate(turn);
    pen.fillText(words, 0, 0, room);
    pen.restore();
  }

  // The frame, with inward ticks. `upright` turns the labels of y along the axis, to save room.
  axes(xTicks, yTicks, xLabel, yLabel, upright = false) {
    const { pen } = this;
    let widest = 10;
    Object.assign(pen, { strokeStyle: COLOURS.ink, lineWidth: 0.8 });
    pen.beginPath();
    pen.rect(this.left, this.top, this.width, this.height);
    for (const { value, text } of xTicks) {
      pen.moveTo(this.across(value), this.bottom);
      pen.lineTo(this.across(value), this.bottom - 4);
      this.text(text, this.across(value), this.bottom + 11);
    }
    for (const { value, text } of yTicks) {
      pen.moveTo(this.left, this.down(value));
      pen.lineTo(this.left + 4, this.down(value));
      if (upright) this.text(text, this.left - 10, this.down(value), "center", -Math.PI / 2);
      else this.text(text, this.left - 5, this.down(value), "right");
      if (!upright) widest = Math.max(widest, pen.measureText(text).width);
    }
    pen.stroke();
    this.text(xLabel, this.left + this.width / 2, this.bottom + 28);
    this.text(yLabel, Math.max(this.left - widest - 18, 8), this.top + this.height / 2, "center", -Math.PI / 2);
  }

  // The keys that `placeKeys` gives, above the frame.
  legend(keys) {
    for (const { name, colour, dash = [], mark, x: offset, line } of keys) {
      const { pen } = this, x = this.left + offset, y = 10 + LINE_HEIGHT * line;
      pen.save();
      Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: 1.5 });
      pen.setLineDash(dash);
      pen.beginPath();
      if (mark === "band") pen.rect(x, y - 5, 16, 10);
      else if (mark === "point") pen.arc(x + 12, y, 3, 0, 2 * Math.PI);
      else { pen.moveTo(x, y); pen.lineTo(x + 16, y); }
      pen[mark ? "fill" : "stroke"]();
      pen.restore();
      this.text(name, x + 20, y, "left");
    }
  }
}

// A chart with linear axes. With `logarithmic`, y is the power of ten. `draw` adds the data.
function chart(canvas, { x, y, xLabel, yLabel, keys = [], logarithmic = false }, draw) {
  paint(canvas, (pen, width, height) => {
    const placed = placeKeys(pen, keys, width - 62), top = 20 + LINE_HEIGHT * (placed.at(-1)?.line ?? 0);
    const up = (logarithmic ? decadeTicks : linearTicks)(y, (height - 38 - top) / 24);
    const left = Math.max(26 + widestOf(pen, up.ticks), 60);
    const plot = new Plot(pen, { left, top, width: width - 14 - left, height: height - 38 - top }, x, y);
    draw(plot);
    const along = linearTicks(x, plot.width / 60);
    plot.axes(along.ticks, up.ticks, scaledLabel(xLabel, along.power), scaledLabel(yLabel, up.power));
    plot.legend(placed);
  });
}

// A chart along some values of the spectral axis, with the flagged channels shaded.
function spectralChart(canvas, axis, options, draw) {
  const flagged = numbers(content.spectral.flagged);
  const keys = [...(options.keys ?? [])];
  if (flagged.length && keys.length) keys.push({ name: "Flagged", colour: COLOURS.flagged, mark: "band" });
  const x = padded(limits(axis), 0.5 / Math.max(axis.length - 1, 1));
  chart(canvas, { ...options, x, keys, xLabel: content.spectral.label }, (plot) => {
    for (let i = 0; i < flagged.length; i += 2) plot.band(flagged[i], flagged[i + 1], COLOURS.flagged);
    draw(plot);
  });
}

const thresholds = Object.entries(content.levels.lines).map(([name, level], n) => (
  { name, level, colour: COLOURS.red, dash: DASHES[n] }));
