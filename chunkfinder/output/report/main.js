// Builds the page.

function showWarnings() {
  const { warnings } = content;
  select("#warnings").hidden = !warnings.length;
  select("#warnings summary").textContent = warnings.length === 1 ? "1 warning" : `${warnings.length} warnings`;
  select("#warnings ul").append(...warnings.map((text) => element("li", {}, text)));
}

function showAdvice() {
  select("#advice").hidden = !content.advice.length;
  select("#advice ul").append(...content.advice.map((text) => element("li", {}, text)));
}

function settingText(value) {
  if (value === null) return "none";
  if (Array.isArray(value)) return `[${value.map(settingText).join(", ")}]`;
  if (typeof value !== "object") return String(value);
  return `{${Object.entries(value).map(([key, inner]) => `${key}: ${settingText(inner)}`).join(", ")}}`;
}

function showSettings() {
  for (const [name, rows] of Object.entries(content.settings)) {
    const entries = rows.map(([key, value, usual]) => entry(key, settingText(value), { className: usual ? "" : "changed" }));
    select("#settings").append(element("section", {}, element("h3", {}, name), element("dl", { className: "listing" }, ...entries)));
  }
}

function showNotes() {
  const { field, rows, total } = content;
  select("#field-note").textContent = sentences(
    "Scroll to zoom, drag to move, double-click to reset.",
    field.binning > 1 && `Each cell is the mean of ${field.binning} × ${field.binning} pixels.`,
    field.estimated && `The flux of ${grouped(field.estimated)} fainter sources is spread evenly over their voxels.`);
  for (const part of ["#scroller", "#filter", "#count"]) select(part).hidden = !total;
  select("#table-note").classList.toggle("alone", !total);
  select("#table-note").textContent = !total ? "No sources were found." : sentences(
    "Click a heading to sort, and a row to see its source.",
    picturesNote(),
    rows < total && `This page lists the brightest ${grouped(rows)} of ${grouped(total)}; the catalogue file has all.`);
}

function choose(row) {
  catalogue.highlight(row);
  fieldMap?.update({ chosen: row });
  showSource(row);
  showMarks();
  lastRow(row);
}

select("#field").hidden = isSpectrum;
const fieldMap = isSpectrum ? null : new FieldMap(choose);
const marks = new Marks(() => { catalogue.redraw(); showMarks(); });
const catalogue = new Catalogue(choose, (rows) => fieldMap?.update({ rows }));
if (content.rows) choose(lastRow() ?? rowsById.get(content.portraits[0]?.id) ?? 0);
if (content.rows) listenForVetting();
showFacts(select("#facts"), content.facts);
showAdvice();
showWarnings();
showNotes();
showHistogram();
showChannelNoise();
showReliability();
showSettings();
select("#version").textContent = `Made by chunkfinder ${content.version}`;
