// Postage stamps, unpacked one at a time. views/stamps.py describes their bytes.

const MARKED = 128;

// The rows and columns of each panel, in the order in which they are stored.
function panelShapes({ nz, ny, nx, binning, z_binning: depth, reach }) {
  const map = [Math.ceil(ny / binning), Math.ceil(nx / binning)], channels = Math.ceil(nz / depth);
  return { moment0: map, moment1: map, pv: [channels, 2 * reach + 1], integrated: [1, channels], peak: [1, channels] };
}

// The number of each source's stamp, by the source's ID.
const stampNumbers = new Map(Array.from(numbers(content.stamps.ids), (id, number) => [id, number]));

function stampOf(id) {
  const number = stampNumbers.get(id), { fields, windows, scales, starts, codes } = content.stamps;
  if (number === undefined) return undefined;
  const stamp = Object.fromEntries(fields.map((name, n) => [name, numbers(windows)[number * fields.length + n]]));
  const panels = Object.entries(panelShapes(stamp));
  let start = numbers(starts)[number];
  panels.forEach(([name, cells], n) => {
    const bytes = bytesOf(codes, start, (start += cells[0] * cells[1]));
    const [low, step] = numbers(scales).subarray(2 * (number * panels.length + n));
    const values = Float64Array.from(bytes, (code) => (code % MARKED ? low + ((code % MARKED) - 1) * step : NaN));
    stamp[name] = { cells, values, marked: bytes.map((code) => code >= MARKED) };
  });
  const { x0, y0, binning, moment0: { cells } } = stamp;
  const extent = [x0, x0 + cells[1] * binning, y0, y0 + cells[0] * binning].map((edge) => edge - 0.5);
  content.field.position ??= content.field.sky && skyOf(content.field);
  stamp.frame = { cells, binning, extent, position: content.field.position, sky: null, beam: content.field.beam };
  return stamp;
}

// The spectral coordinate at a channel, which need not be whole or within the band.
function spectralAt(channel) {
  const values = numbers(content.spectral.values), z = Math.min(Math.max(Math.floor(channel), 0), values.length - 2);
  return values[z] + (values[z + 1] - values[z]) * (channel - z);
}

// Outline the marked cells of a panel that fills `extent`.
function drawMarked(plot, { cells: [rows, columns], marked }, [left, right, bottom, top], style) {
  const xs = [], ys = [], at = (j, i) => j >= 0 && i >= 0 && j < rows && i < columns && marked[j * columns + i] > 0;
  const edge = (...ends) => {
    xs.push(...[ends[0], ends[2], 0].map((i) => left + ((right - left) * i) / columns));
    ys.push(...[ends[1], ends[3], NaN].map((j) => bottom + ((top - bottom) * j) / rows));
  };
  for (let j = 0; j <= rows; j++) {
    for (let i = 0; i <= columns; i++) {
      if (at(j, i) !== at(j, i - 1)) edge(i, j, i, j + 1);
      if (at(j, i) !== at(j - 1, i)) edge(i, j, i + 1, j);
    }
  }
  plot.line(xs, ys, style);
}

function drawMoment1(canvas, stamp) {
  const { frame, moment1: { values }, x, y } = stamp, ramp = content.spectral.receding > 0 ? DOPPLER : DOPPLER.toReversed();
  let [low, high] = limits(values);
  if (low === high) [low, high] = limits([stamp.first, stamp.end].map((edge) => spectralAt(edge - 0.5)));
  const layer = makeLayer(frame, values, withUnit("Moment 1", content.spectral.unit), [low, high], 1, () => [255, 255, 255], ramp);
  paint(canvas, (...page) => drawMap(...page, frame, layer, frame.extent, (plot) => {
    drawMarked(plot, stamp.moment0, frame.extent, { colour: COLOURS.data, width: 0.8 });
    const length = 0.85 * stamp.reach * stamp.binning;
    const along = (distance, turn = 0) => [-Math.sin((stamp.angle + turn) * RADIANS) * distance, Math.cos((stamp.angle + turn) * RADIANS) * distance];
    const [dx, dy] = along(length), barbs = [155, -155].map((turn) => along(length / 10, turn));
    plot.line([x - dx, x + dx], [y - dy, y + dy], { colour: COLOURS.ink, dash: DASHES[0] });
    plot.line([barbs[0][0], 0, barbs[1][0]].map((u) => x + dx + u), [barbs[0][1], 0, barbs[1][1]].map((v) => y + dy + v), { colour: COLOURS.ink });
  }));
}

function drawSlice(canvas, stamp) {
  const { pv, z0, nz } = stamp, pixels = (stamp.reach + 0.5) * stamp.binning;
  const [size, unit] = !content.pixelSize ? [1, "pixels"] : pixels * content.pixelSize > 2 ? [content.pixelSize, "deg"]
    : pixels * content.pixelSize > 2 / 60 ? [60 * content.pixelSize, "arcmin"] : [3600 * content.pixelSize, "arcsec"];
  const ends = [z0, z0 + pv.cells[0] * stamp.z_binning].map((edge) => spectralAt(edge - 0.5));
  const extent = [-pixels * size, pixels * size, ...ends], range = limits([ends[0], spectralAt(z0 + nz - 0.5)]);
  const layer = makeLayer(pv, pv.values, withUnit("Brightness", content.unit), sourcewards(limits(pv.values)), 1);
  paint(canvas, (pen, width, height) => {
    const up = linearTicks(range, (height - 44) / 40), left = 26 + widestOf(pen, up.ticks);
    const box = { left, top: 6, width: width - left - barRoom(pen, layer, height - 44), height: height - 44 };
    const plot = new Plot(pen, box, extent.slice(0, 2), range);
    plot.clipped(() => {
      // The image's bottom row is the first channel, which may be the top of the axis.
      pen.imageSmoothingEnabled = false;
      pen.translate(plot.left, plot.down(ends[1]));
      pen.scale(plot.width, plot.down(ends[0]) - plot.down(ends[1]));
      pen.drawImage(layer.image, 0, 0, 1, 1);
    });
    drawMarked(plot, pv, extent, OUTLINE);
    plot.axes(linearTicks(plot.xRange, plot.width / 50).ticks, up.ticks, `Offset along the arrow (${unit})`, scaledLabel(content.spectral.label, up.power));
    colourBar(plot, layer);
  });
}
