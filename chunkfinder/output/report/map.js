// Maps of the sky: one source, or the whole field with its sources marked.

// ColorBrewer's YlGnBu and RdYlBu, by Cynthia Brewer.
const RAMP = [
  [255, 255, 217], [237, 248, 177], [199, 233, 180], [127, 205, 187], [65, 182, 196], [29, 145, 192],
  [34, 94, 168], [37, 52, 148], [8, 29, 88],
];
const DOPPLER = [
  [69, 117, 180], [116, 173, 209], [171, 217, 233], [255, 255, 191], [253, 174, 97], [244, 109, 67], [215, 48, 39],
];
const BLANK_SKY = [222, 225, 229];
const MOST_NUMBERS = 100;

function rampColour(ramp, fraction) {
  const place = Math.min(Math.max(fraction, 0), 1) * (ramp.length - 1);
  const n = Math.min(Math.floor(place), ramp.length - 2);
  return ramp[n].map((level, channel) => level + (ramp[n + 1][channel] - level) * (place - n));
}

// A map as an image. Colour runs from `low` to `high`, as the power `stretch` of the value.
// `empty(cell)` gives the colour of a cell that has no value.
function makeLayer(frame, values, label, [low, high], stretch, empty = () => BLANK_SKY, ramp = RAMP) {
  const [height, width] = frame.cells, image = element("canvas", { width, height });
  const pixels = new ImageData(width, height);
  const place = (value) => Math.max((value - low) / (high - low || 1), 0) ** stretch;
  values.forEach((value, cell) => {
    const offset = 4 * ((height - 1 - Math.floor(cell / width)) * width + (cell % width));
    pixels.data.set(Number.isNaN(value) ? empty(cell) : rampColour(ramp, place(value)), offset);
    pixels.data[offset + 3] = 255;
  });
  image.getContext("2d").putImageData(pixels, 0, 0);
  return { image, label, low, high, place, ramp };
}

const hasBar = ({ low, high }) => Math.abs(high - low) > 0 && Number.isFinite(high - low);
const barTicks = ({ low, high }, height) => linearTicks([low, high], height / 45);
// The width of the colour bar, its numbers and its label, beside a plot of at most this height.
const barRoom = (pen, layer, height) => 44 + (hasBar(layer) ? widestOf(pen, barTicks(layer, height).ticks) : 0);

function colourBar(plot, layer) {
  if (!hasBar(layer)) return;
  const { label, place, ramp } = layer;
  const { pen } = plot, left = plot.right + 8, gradient = pen.createLinearGradient(0, plot.bottom, 0, plot.top);
  ramp.forEach((colour, n) => gradient.addColorStop(n / (ramp.length - 1), `rgb(${colour})`));
  Object.assign(pen, { fillStyle: gradient, strokeStyle: COLOURS.ink, lineWidth: 0.8 });
  pen.fillRect(left, plot.top, 10, plot.height);
  pen.strokeRect(left, plot.top, 10, plot.height);
  const { ticks, power } = barTicks(layer, plot.height);
  for (const { value, text } of ticks) plot.text(text, left + 14, plot.bottom - place(value) * plot.height, "left");
  plot.text(scaledLabel(label, power), Math.min(left + widestOf(pen, ticks) + 26, pen.canvas.clientWidth - 8), plot.top + plot.height / 2, "center", -Math.PI / 2);
}

// Draw the part `view` of a layer with square pixels, then `overlay`, the beam and the axes.
function drawMap(pen, width, height, frame, layer, view, overlay) {
  const [left, right, bottom, top] = view;
  const room = width - 40 - barRoom(pen, layer, height - 44);
  const scale = Math.min(room / (right - left), (height - 44) / (top - bottom));
  const size = { width: scale * (right - left), height: scale * (top - bottom) };
  const corner = { left: 40 + (room - size.width) / 2, top: 6 + (height - 44 - size.height) / 2 };
  const plot = new Plot(pen, { ...corner, ...size }, [left, right], [bottom, top]);
  const [x0, x1, y0, y1] = frame.extent;
  plot.clipped(() => {
    pen.imageSmoothingEnabled = scale * frame.binning < 0.5;
    pen.drawImage(layer.image, plot.across(x0), plot.down(y1), scale * (x1 - x0), scale * (y1 - y0));
  });
  overlay(plot);
  if (frame.beam) {
    const [xs, ys] = rowsOf(frame.beam), [dx, dy] = [xs, ys].map((offsets) => 8 / scale - limits(offsets)[0]);
    if (dx < (right - left) / 3) {
      plot.line(xs.map((x) => x + left + dx), ys.map((y) => y + bottom + dy),
        { colour: COLOURS.ink, fill: "rgba(255, 255, 255, 0.7)" });
    }
  }
  frame.position ??= frame.sky && skyOf(frame);
  mapAxes(plot, frame.position);
  colourBar(plot, layer);
  return plot;
}

function drawOutline(plot, portrait, style) {
  const [xs, ys] = rowsOf(portrait.outline), { offsets } = portrait;
  for (let n = 1; n < offsets.length; n++) {
    const part = [offsets[n - 1], offsets[n]];
    plot.line(xs.subarray(...part), ys.subarray(...part), { ...style, closed: true });
  }
}

// The two ends of a colour scale, in the order that makes the sources dark.
const sourcewards = ([low, high]) => (content.sign > 0 ? [low, high] : [high, low]);

function fieldLayers(field) {
  const backdrop = numbers(field.backdrop);
  const empty = (cell) => (backdrop && Number.isNaN(backdrop[cell]) ? BLANK_SKY : [255, 255, 255]);
  const detected = (part, label, sign) => () =>
    makeLayer(field, numbers(part), label, [0, limits(numbers(part), [0])[sign > 0 ? 1 : 0]], 0.5, empty);
  const layers = {};
  if (backdrop && (isImage || !content.total)) {
    layers[isImage ? "Image" : "Middle channel"] = () => {
      const sorted = backdrop.filter(Number.isFinite).sort();
      const ends = [0.005, 0.999].map((share) => sorted[Math.floor(share * sorted.length)]);
      return makeLayer(field, backdrop, withUnit("Brightness", content.unit), sourcewards(ends), content.total ? 0.5 : 1);
    };
  }
  if (content.total || !backdrop) {
    layers[isImage ? "Sources" : "Moment 0"] = detected(field.moment, content.momentLabel, content.sign);
    if (!isImage) layers.Detections = detected(field.channels, "Detected channels", 1);
  }
  return layers;
}

// The map of the field. The wheel zooms it, a drag moves it and a click calls `choose(row)`.
class FieldMap {
  constructor(choose) {
    Object.assign(this, { canvas: select("#field-map"), rows: [], chosen: -1, view: content.field.extent });
    this.xs = valuesOf("x").map((x) => x - content.origin[2]);
    this.ys = valuesOf("y").map((y) => y - content.origin[1]);
    const buttons = Object.entries(fieldLayers(content.field)).map(([name, make]) => {
      const button = element("button", { type: "button" }, name);
      button.onclick = () => {
        buttons.forEach((other) => other.setAttribute("aria-pressed", other === button));
        this.layer = make();
        paint(this.canvas, (...canvas) => {
          this.plot = drawMap(...canvas, content.field, this.layer, this.view, (plot) => this.mark(plot));
        });
      };
      return button;
    });
    select("#layers").append(...buttons);
    buttons[0].click();
    this.listen(choose);
  }

  update(changes) {
    Object.assign(this, changes);
    this.waiting ||= requestAnimationFrame(() => {
      this.waiting = 0;
      repaint(this.canvas);
    });
  }

  mark(plot) {
    const { xs, ys } = this, ids = valuesOf("id"), [left, right, bottom, top] = this.view;
    const shown = this.rows.filter((row) => xs[row] > left && xs[row] < right && ys[row] > bottom && ys[row] < top);
    const numbered = shown.length > MOST_NUMBERS ? shown.filter((row) => portraits.has(ids[row])) : shown;
    const scale = plot.width / (right - left), taken = [];
    for (const row of numbered) {
      if (portraits.has(ids[row])) drawOutline(plot, portraits.get(ids[row]), { colour: COLOURS.data, width: 0.6 });
    }
    plot.clipped((pen) => {
      pen.fillStyle = COLOURS.data;
      const dot = shown.length > 5000 ? 0.6 : 1.5;
      for (const row of shown) {
        if (!portraits.has(ids[row])) pen.fillRect(plot.across(xs[row]) - dot / 2, plot.down(ys[row]) - dot / 2, dot, dot);
      }
      Object.assign(pen, { textAlign: "center", fillStyle: COLOURS.red, strokeStyle: "#fff", lineWidth: 2.5, lineJoin: "round" });
      for (const row of numbered) {
        const edge = plot.down(valuesOf("y_max")[row] - content.origin[1] + 0.5);
        const x = plot.across(xs[row]), y = Math.max(edge - 3, plot.top + 12), half = pen.measureText(ids[row]).width / 2;
        if (taken.some(([u, v, other]) => Math.abs(u - x) < half + other + 1 && Math.abs(v - y) < 10)) continue;
        taken.push([x, y, half]);
        pen.strokeText(ids[row], x, y);
        pen.fillText(ids[row], x, y);
      }
      if (this.chosen < 0) return;
      const [x0, x1, y0, y1] = ["x_min", "x_max", "y_min", "y_max"].map((name) => valuesOf(name)[this.chosen]);
      Object.assign(pen, { strokeStyle: COLOURS.red, lineWidth: 1.2 });
      pen.strokeRect(plot.across(x0 - content.origin[2] - 0.5) - 2, plot.down(y1 - content.origin[1] + 0.5) - 2,
        (x1 - x0 + 1) * scale + 4, (y1 - y0 + 1) * scale + 4);
    });
  }

  // Show `factor` times as much sky, with the pixel (x, y) under the pointer of `event`.
  moveTo([x, y], event, factor) {
    const { plot } = this, [left, right, bottom, top] = content.field.extent;
    const least = Math.min(8 / Math.max(right - left, top - bottom), 1);
    const share = Math.min(Math.max((factor * (this.view[1] - this.view[0])) / (right - left), least), 1);
    const span = (low, high, pixel, fraction) => {
      const size = share * (high - low), start = Math.min(Math.max(pixel - fraction * size, low), high - size);
      return [start, start + size];
    };
    this.update({ view: [
      ...span(left, right, x, (event.offsetX - plot.left) / plot.width),
      ...span(bottom, top, y, (plot.bottom - event.offsetY) / plot.height)] });
  }

  pixelAt({ offsetX, offsetY }) {
    const { plot } = this, [left, right, bottom, top] = this.view;
    return [left + ((offsetX - plot.left) / plot.width) * (right - left),
      bottom + ((plot.bottom - offsetY) / plot.height) * (top - bottom)];
  }

  // The nearest source, if the pointer is close to it or inside its bounding box.
  sourceAt(event) {
    const [x, y] = this.pixelAt(event), reach = (12 * (this.view[1] - this.view[0])) / this.plot.width;
    const within = (axis, row, place) =>
      place > valuesOf(`${axis}_min`)[row] - reach && place < valuesOf(`${axis}_max`)[row] + reach;
    const distance = (row) => Math.hypot(this.xs[row] - x, this.ys[row] - y);
    return this.rows
      .filter((row) => within("x", row, x + content.origin[2]) && within("y", row, y + content.origin[1]))
      .sort((a, b) => distance(a) - distance(b))[0];
  }

  listen(choose) {
    const { canvas } = this;
    let grip = null;
    canvas.addEventListener("wheel", (event) => {
      const zoomedOut = this.view[1] - this.view[0] >= content.field.extent[1] - content.field.extent[0];
      if (zoomedOut && event.deltaY > 0) return; // let the page scroll
      event.preventDefault();
      this.moveTo(this.pixelAt(event), event, event.deltaY > 0 ? 1.25 : 0.8);
    }, { passive: false });
    canvas.onpointerdown = (event) => { grip = { pixel: this.pixelAt(event), x: event.offsetX, y: event.offsetY }; };
    canvas.onpointermove = (event) => {
      if (!grip || !event.buttons) return;
      grip.moved ||= Math.hypot(event.offsetX - grip.x, event.offsetY - grip.y) > 3;
      if (grip.moved) this.moveTo(grip.pixel, event, 1);
    };
    canvas.onclick = (event) => {
      const row = grip?.moved ? undefined : this.sourceAt(event);
      if (row !== undefined) choose(row);
    };
    canvas.ondblclick = () => this.update({ view: content.field.extent });
  }
}
