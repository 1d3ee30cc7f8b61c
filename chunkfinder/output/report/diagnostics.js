// How the search went: the noise, the threshold and reliability.

function showHistogram() {
  select("#histogram").hidden = !content.histogram;
  if (!content.histogram) return;
  const edges = numbers(content.histogram.edges);
  const centres = edges.subarray(1).map((edge, n) => (content.sign * (edge + edges[n])) / 2);
  const [counts, gaussian] = [content.histogram.counts, content.histogram.gaussian].map(
    (part) => numbers(part).map((count) => Math.log10(Math.max(count, 0.01))));
  const voxels = { name: "Voxels", colour: COLOURS.data, steps: true };
  const model = { name: "Gaussian noise", colour: COLOURS.blue, width: 1.4 };
  chart(select("#histogram canvas"), {
    x: limits(centres), y: [-0.3, Math.max(limits(counts, gaussian)[1], 1) + 0.3], logarithmic: true,
    xLabel: withUnit("Value", content.levels.unit), yLabel: "Voxels in each bin", keys: [voxels, model, ...thresholds],
  }, (plot) => {
    plot.line(centres, counts, voxels);
    plot.line(centres, gaussian, model);
    thresholds.forEach((line) => plot.line([line.level, line.level], plot.yRange, line));
  });
  select("#histogram .note").textContent =
    `All the voxels that set the ${thresholds.length ? "threshold" : "noise"}. ` +
    "The curve has their middle and the noise; it is not a fit.";
}

function showChannelNoise() {
  const values = numbers(content.noise.values);
  select("#channel-noise").hidden = !values.length;
  if (!values.length) return;
  const options = { y: padded(limits(values, [0]), 0, 0.12), yLabel: withUnit("Noise", content.unit) };
  const axis = numbers(content.spectral.values);
  spectralChart(select("#channel-noise canvas"), axis, options, (plot) =>
    plot.line(axis, values, { colour: COLOURS.data, steps: true }));
  select("#channel-noise .note").textContent =
    `Before any scaling or filter: 1.483 times the median absolute deviation of ${content.noise.sample}.`;
}

function showReliability() {
  if (!content.reliability) return;
  const { labels, groups, pairs, skellam, normal, scale } = content.reliability;
  select("#reliability").hidden = false;
  const panel = (label) => select("#reliability .panels").appendChild(element("canvas", { role: "img", ariaLabel: label }));
  const styles = [["rgba(217, 72, 15, 0.55)", 1.5], ["rgba(29, 111, 192, 0.55)", 1.5], [COLOURS.ink, 2.6]];
  const keys = Object.entries(groups).map(([name, part], n) => (
    { name, features: rowsOf(part, labels.length), colour: styles[n][0], radius: styles[n][1], mark: "point" }));
  pairs.forEach(([x, y, ellipse], n) => {
    const range = (feature) => padded(limits(...keys.map(({ features }) => features[feature])));
    const named = keys.map((key) => ({ ...key, name: key.name.split(" ")[0] }));
    const options = { x: range(x), y: range(y), xLabel: labels[x], yLabel: labels[y], keys: n ? [] : named };
    chart(panel(`${labels[y]} against ${labels[x]}`), options, (plot) => {
      for (const { features, colour, radius } of keys) plot.points(features[x], features[y], colour, radius);
      plot.line(...rowsOf(ellipse), { colour: COLOURS.ink, width: 1.2 });
    });
  });
  const sorted = numbers(skellam);
  const lines = [{ name: "Negatives", colour: COLOURS.red, width: 1.4 }, { name: "Gaussian", colour: COLOURS.faint }];
  chart(panel("Skellam test"), {
    x: [-4, 4], y: [0, 1], xLabel: "(P − N) / √(P + N)", yLabel: "Cumulative fraction", keys: lines,
  }, (plot) => {
    plot.line(...rowsOf(normal), lines[1]);
    plot.line(sorted, sorted.map((_, n) => (n + 0.5) / sorted.length), lines[0]);
  });
  select("#reliability .note").textContent =
    `${Object.keys(groups).join(", ")}. The ellipse is the kernel, at a scale of ${significant(scale, 3)}. ` +
    "P and N are the densities of positive and negative candidates around each negative one: " +
    "with a wide enough kernel, the median of the last panel is near zero.";
}
