// One source: its map, its spectra and its measurements.

function showSource(row) {
  const id = valuesOf("id")[row], portrait = portraits.get(id);
  select("#source").hidden = false;
  select("#source-name").textContent = `${id} · ${valuesOf("name")[row]}`;
  showFacts(select("#source-facts"), portrait?.facts ?? {});
  select("#source-flags").replaceChildren(
    ...flagsOf(row).map(({ name, description }) => element("li", {}, `${name}: ${description}`)));
  select("#measurements").replaceChildren(...content.columns.map((column) =>
    entry(column.name, `${cellText(column, row)} ${column.unit}`, { title: column.description })));
  select("#source-plots").hidden = !portrait;
  select("#source-note").textContent = sourceNote(portrait);
  if (!portrait) return;
  select("#source-map").hidden = isSpectrum;
  select("#spectra").hidden = isImage;
  drawSourceMap(portrait, row);
  if (!isImage) drawSpectra(portrait);
}

function sourceNote(portrait) {
  if (!portrait) return `This source is not among the brightest ${grouped(portraits.size)}, which are drawn. Raise output.max_plots to see more.`;
  if (!portrait.integrated) {
    return "This source is too large to read again for the report, so the map spreads its flux evenly over its " +
      "voxels and there is no integrated spectrum. Add plots to output.products to get both.";
  }
  if (isImage) return "The outline holds the detected pixels, and the cross marks the peak.";
  return "The map sums every pixel over the source's channels. The upper spectrum is at the cross, " +
    "and the lower one is summed within the outline.";
}

function drawSourceMap(portrait, row) {
  const values = numbers(portrait.moment);
  const layer = makeLayer(portrait, values, content.momentLabel, sourcewards(limits(values)), 1);
  const x = valuesOf("x_peak")[row] - content.origin[2], y = valuesOf("y_peak")[row] - content.origin[1];
  paint(select("#source-map"), (...canvas) => drawMap(...canvas, portrait, layer, portrait.extent, (plot) => {
    drawOutline(plot, portrait, { colour: COLOURS.red, width: 1.4 });
    const arm = (4 * (portrait.extent[1] - portrait.extent[0])) / plot.width;
    for (const style of [{ colour: COLOURS.ink, width: 2.6 }, { colour: "#fff", width: 1.2 }]) {
      plot.line([x - arm, x + arm, x, x, x], [y, y, NaN, y - arm, y + arm], style);
    }
  }));
}

function drawSpectra(portrait) {
  const peak = numbers(portrait.peak), baseline = numbers(portrait.baseline);
  const data = { colour: COLOURS.data, width: 0.8, steps: true };
  const panels = {
    peak: [withUnit("Peak", content.levels.unit), [
      { ...data, name: "Data", values: peak },
      { name: "Baseline", values: baseline, colour: COLOURS.green, width: 1.2 },
      { name: "Filtered", values: numbers(portrait.filtered), colour: COLOURS.blue, width: 1.4 },
      ...thresholds.map((line) => ({ ...line, values: peak.map((_, z) => line.level + (baseline?.[z] ?? 0)) })),
    ]],
    integrated: [withUnit("Sum", content.summedUnit), [{ ...data, values: numbers(portrait.integrated) }]],
  };
  const detected = { name: "Detected channels", colour: COLOURS.source, mark: "band" };
  for (const [kind, [yLabel, all]] of Object.entries(panels)) {
    for (const [part, channels] of Object.entries({ band: [0, peak.length], zoom: portrait.zoom })) {
      const lines = all.filter(({ values }) => values).map((line) => ({ ...line, values: line.values.subarray(...channels) }));
      const canvas = select(`#${kind}-${part}`);
      canvas.hidden = !lines.length;
      const keys = part === "zoom" ? [] : kind === "peak" ? lines : [detected];
      const y = padded(limits(...lines.map(({ values }) => values)));
      spectralChart(canvas, channels, { y, yLabel, keys }, (plot, axis) => {
        plot.band(...numbers(portrait.span), COLOURS.source);
        plot.line(plot.xRange, [0, 0], { colour: COLOURS.faint, width: 0.6 });
        lines.forEach((line) => plot.line(axis, line.values, line));
      });
    }
  }
}
