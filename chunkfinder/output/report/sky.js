// Sky positions within a map, interpolated from a grid of exact ones, and the ticks they give.

const RADIANS = Math.PI / 180;
const SEXAGESIMAL_STEPS = [1, 2, 5, 10, 15, 20, 30];

// A function from a pixel to [longitude, latitude] in degrees. Directions are interpolated as
// vectors, which neither the poles nor longitude zero disturb.
function skyOf(frame) {
  const [longitudes, latitudes] = rowsOf(frame.sky), nodes = Math.sqrt(longitudes.length);
  const [left, right, bottom, top] = frame.extent;
  const vectors = Array.from(longitudes, (longitude, i) => {
    const a = longitude * RADIANS, b = latitudes[i] * RADIANS;
    return [Math.cos(a) * Math.cos(b), Math.sin(a) * Math.cos(b), Math.sin(b)];
  });
  return (x, y) => {
    const u = ((x - left) / (right - left)) * (nodes - 1), v = ((y - bottom) / (top - bottom)) * (nodes - 1);
    const [i, j] = [u, v].map((place) => Math.min(Math.max(Math.floor(place), 0), nodes - 2));
    const [p, q, r] = [0, 1, 2].map((axis) => {
      const along = (row) => vectors[row * nodes + i][axis] * (1 + i - u) + vectors[row * nodes + i + 1][axis] * (u - i);
      return along(j) * (1 + j - v) + along(j + 1) * (v - j);
    });
    return [(Math.atan2(q, p) / RADIANS + 360) % 360, Math.atan2(r, Math.hypot(p, q)) / RADIANS];
  };
}

// A round step of at least `rough` hours or degrees.
function sexagesimalStep(rough) {
  if (rough * 3600 <= 1) return roundStep(rough * 3600) / 3600;
  const steps = [3600, 60, 1].flatMap((parts) => SEXAGESIMAL_STEPS.map((step) => step / parts));
  return steps.find((step) => step >= rough) ?? 60;
}

// Hours or degrees, with as many fields as `step` calls for.
function sexagesimal(value, step, signs) {
  const decimals = Math.max(-Math.floor(Math.log10(step * 3600) + 1e-9), 0);
  const total = Math.round(Math.abs(value) * 3600 * 10 ** decimals) / 10 ** decimals;
  const fields = [
    String(Math.floor(total / 3600)),
    String(Math.floor(total / 60) % 60).padStart(2, "0"),
    (total % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0"),
  ].slice(0, step > 0.999 ? 1 : step * 60 > 0.999 ? 2 : 3);
  return (value < 0 && total ? "−" : "") + fields.map((field, n) => field + signs[n]).join("");
}

// A longitude (axis 0) or a latitude, to the precision of a step. Both are in degrees.
function skyText(axis, degrees, step) {
  if (axis === 0) degrees = (((degrees + step / 1000) % 360) + 360) % 360;
  if (!content.hours) return minus(degrees.toFixed(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0))) + "°";
  return axis === 0 ? sexagesimal(degrees / 15, step / 15, "ʰᵐˢ") : sexagesimal(degrees, step, "°′″");
}

// Ticks where round values of one coordinate cross an edge. `at` gives it at a pixel of the edge.
function skyTicks(axis, [from, to], length, at) {
  const samples = 128, places = [], values = [];
  for (let n = 0; n <= samples; n++) {
    const place = from + ((to - from) * n) / samples, value = at(place);
    if (Number.isNaN(value)) continue;
    places.push(place);
    values.push(value + 360 * Math.round(((values.at(-1) ?? value) - value) / 360));
  }
  const [low, high] = limits(values), rough = (high - low) / Math.max(length / 78, 3);
  if (!(rough > 1e-10)) return [];
  const unit = axis === 0 ? 15 : 1;
  const step = content.hours ? unit * sexagesimalStep(rough / unit) : roundStep(rough);
  const ticks = [];
  for (let n = 1; n < values.length; n++) {
    const [a, b] = [values[n - 1] / step, values[n] / step], round = Math.floor(Math.max(a, b));
    if (round <= Math.min(a, b)) continue;
    const value = places[n - 1] + ((places[n] - places[n - 1]) * (round - a)) / (b - a);
    const crowded = ticks.length && ((value - ticks.at(-1).value) / (to - from)) * length < 64;
    const cornered = ((value - from) / (to - from)) * length < 14;
    if (!crowded && !cornered) ticks.push({ value, text: skyText(axis, round * step, step) });
  }
  return ticks;
}

// Draw the axes of a map: sky coordinates if there are any, or else pixels of the full cube.
function mapAxes(plot, sky) {
  const { xRange, yRange } = plot;
  if (!sky) {
    const [x, y] = [[xRange, content.origin[2], plot.width], [yRange, content.origin[1], plot.height]].map(
      ([range, origin, length]) => linearTicks(range.map((end) => end + origin), length / 60).ticks.map(
        ({ value, text }) => ({ value: value - origin, text })));
    plot.axes(x, y, ...content.skyLabels, true);
    return;
  }
  // On a grid turned by more than 45 degrees, it is latitude that changes along x.
  const [x, y] = [xRange, yRange].map(([low, high]) => (low + high) / 2);
  const change = (dx, dy) => Math.abs(sky(x + dx, y + dy)[1] - sky(x, y)[1]);
  const [first, second] = change(1, 0) > change(0, 1) ? [1, 0] : [0, 1];
  plot.axes(
    skyTicks(first, xRange, plot.width, (place) => sky(place, yRange[0])[first]),
    skyTicks(second, yRange, plot.height, (place) => sky(xRange[0], place)[second]),
    content.skyLabels[first], content.skyLabels[second], true);
}
