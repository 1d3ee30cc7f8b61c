// One source: its maps, its spectra and its measurements.

const OUTLINE = { colour: COLOURS.red, width: 1.4 };
const DATA_LINE = { colour: COLOURS.data, width: 0.8, steps: true };
// Shown beside the name, if the catalogue has them: a column, its title, and that of its error.
const HEADLINES = [
  ["spectral", content.spectral.name], ["velocity_optical", "Optical velocity"], ["w50", "w50"], ["w50_rest", "w50"],
  ["flux_integrated", "Flux", "flux_integrated_error_beam"], ["snr_peak", "Peak S/N"], ["snr_matched", "Matched S/N"],
  ["optical_depth_peak", "Optical depth"], ["hi_mass", "HI mass"], ["reliability", "Reliability"],
];

function showSource(row) {
  const id = valuesOf("id")[row], portrait = portraits.get(id), stamp = stampOf(id);
  select("#source").hidden = false;
  select("#source-name").textContent = `${id} · ${valuesOf("name")[row]}`;
  showFacts(select("#source-facts"), sourceFacts(row));
  select("#source-flags").replaceChildren(
    ...flagsOf(row).map(({ name, description }) => element("li", {}, `${name}: ${description}`)));
  select("#measurements").replaceChildren(...content.columns.map((column) =>
    entry(column.name, `${cellText(column, row)} ${column.unit}`, { title: column.description })));
  select("#source-note").textContent = sourceNote(portrait, stamp);
  select("#maps").hidden = isSpectrum || !(portrait || stamp);
  select("#spectra").hidden = isImage || !(portrait || stamp);
  select("#source-moment1").hidden = select("#source-pv").hidden = isImage || !stamp;
  if (!(portrait || stamp)) return;
  drawSourceMap(portrait, stamp, row);
  if (isImage) return;
  drawSpectra(portrait ? portraitSpectra(portrait) : stampSpectra(stamp), row);
  if (!stamp) return;
  drawMoment1(select("#source-moment1"), stamp);
  drawSlice(select("#source-pv"), stamp);
}

function sourceFacts(row) {
  const value = (name) => (columns.has(name) ? valuesOf(name)[row] : NaN), step = Math.min(content.pixelSize / 10, 0.004);
  const facts = {
    Position: Number.isNaN(value("longitude")) ? `x ${value("x").toFixed(1)}, y ${value("y").toFixed(1)}`
      : `${skyText(0, value("longitude"), step)} ${skyText(1, value("latitude"), step).replace(/^\d/, "+$&")}`,
  };
  if (value("known_name")) facts["Known as"] = value("known_name");
  for (const [name, title, errorName] of HEADLINES.filter(([name]) => Number.isFinite(value(name)))) {
    const error = value(errorName), decimals = 1 - Math.floor(Math.log10(error));
    const rounded = (number) => (Math.round(number * 10 ** decimals) / 10 ** decimals).toFixed(Math.max(decimals, 0));
    const text = Math.abs(decimals) <= 6 ? [value(name), error].map(rounded).join(" ± ")
      : significant(value(name), name === "spectral" ? 6 : name === "velocity_optical" ? 4 : 3);
    facts[title] = `${minus(text)} ${columns.get(name).unit}`;
  }
  return facts;
}

function sourceNote(portrait, stamp) {
  if (!portrait && !stamp) return `This source has no picture. ${picturesNote()}`;
  if (portrait && !portrait.integrated) {
    return "This source is too large to read again for the report, so the map spreads its flux evenly over its " +
      "voxels and there is no integrated spectrum. Add plots to output.products to get both.";
  }
  if (isImage) return "The outline holds the detected pixels, and the cross marks the peak.";
  return sentences(
    "Moment 0 sums every pixel over the source's channels, and moment 1 uses only its own voxels.",
    "Peak is the spectrum at the cross, and Sum that within the outline.",
    !portrait && "Only the brightest sources show the whole band and the threshold (output.max_plots).");
}

function picturesNote() {
  const count = new Set([...portraits.keys(), ...stampNumbers.keys()]).size;
  if (count === content.total) return "";
  return `The brightest ${grouped(count)} have pictures. For more, raise output.max_stamps, and compute.memory if a warning says so.`;
}

function drawSourceMap(portrait, stamp, row) {
  const frame = portrait ?? stamp.frame, values = portrait ? numbers(portrait.moment) : stamp.moment0.values;
  const layer = makeLayer(frame, values, content.momentLabel, sourcewards(limits(values)), 1);
  const x = valuesOf("x_peak")[row] - content.origin[2], y = valuesOf("y_peak")[row] - content.origin[1];
  paint(select("#source-map"), (...canvas) => drawMap(...canvas, frame, layer, frame.extent, (plot) => {
    if (portrait) drawOutline(plot, portrait, OUTLINE);
    else drawMarked(plot, stamp.moment0, frame.extent, OUTLINE);
    const arm = (4 * (frame.extent[1] - frame.extent[0])) / plot.width;
    for (const style of [{ colour: COLOURS.ink, width: 2.6 }, { colour: "#fff", width: 1.2 }]) {
      plot.line([x - arm, x + arm, x, x, x], [y, y, NaN, y - arm, y + arm], style);
    }
  }));
}

function portraitSpectra(portrait) {
  const peak = numbers(portrait.peak), baseline = numbers(portrait.baseline);
  return {
    axis: numbers(content.spectral.values), zoom: portrait.zoom, peakUnit: content.levels.unit,
    integrated: [{ ...DATA_LINE, values: numbers(portrait.integrated) }],
    peak: [
      { ...DATA_LINE, name: "Data", values: peak },
      { name: "Baseline", values: baseline, colour: COLOURS.green, width: 1.2 },
      { name: "Filtered", values: numbers(portrait.filtered), colour: COLOURS.blue, width: 1.4 },
      ...thresholds.map((line) => ({ ...line, values: peak.map((_, z) => line.level + (baseline?.[z] ?? 0)) })),
    ],
  };
}

function stampSpectra({ z0, z_binning: depth, peak, integrated }) {
  return {
    axis: peak.values.map((_, n) => spectralAt(z0 + (n + 0.5) * depth - 0.5)), peakUnit: content.unit,
    integrated: [{ ...DATA_LINE, values: integrated.values }],
    peak: [{ ...DATA_LINE, name: content.stamps.subtracted ? "Data less the baseline" : "Data", values: peak.values }],
  };
}

function drawSpectra({ axis, zoom, peakUnit, ...panels }, row) {
  const labels = { peak: withUnit("Peak", peakUnit), integrated: withUnit("Sum", content.summedUnit) };
  const detected = { name: "Detected channels", colour: COLOURS.source, mark: "band" };
  const span = [valuesOf("z_min")[row] - 0.5, valuesOf("z_max")[row] + 0.5].map((z) => spectralAt(z - content.origin[0]));
  select("#spectra").classList.toggle("zoomed", Boolean(zoom));
  for (const [kind, yLabel] of Object.entries(labels)) {
    for (const [part, channels] of Object.entries({ band: [0, axis.length], zoom })) {
      const canvas = select(`#${kind}-${part}`), drawn = panels[kind].filter(({ values }) => values);
      canvas.hidden = !(channels && drawn.length);
      if (canvas.hidden) continue;
      const lines = drawn.map((line) => ({ ...line, values: line.values.subarray(...channels) }));
      const keys = part === "zoom" ? [] : kind === "peak" ? lines : [detected];
      const y = padded(limits(...lines.map(({ values }) => values))), along = axis.subarray(...channels);
      spectralChart(canvas, along, { y, yLabel, keys }, (plot) => {
        plot.band(...span, COLOURS.source);
        plot.line(plot.xRange, [0, 0], { colour: COLOURS.faint, width: 0.6 });
        lines.forEach((line) => plot.line(along, line.values, line));
      });
    }
  }
}
