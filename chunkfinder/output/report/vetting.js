// The buttons and keys that step through the sources and mark them.

const VERDICT_KEYS = { r: "real", f: "false", u: "unsure", x: "" };
const STEP_KEYS = { ArrowRight: 1, ArrowLeft: -1, j: 1, k: -1 };

function showMarks() {
  const { mark, note } = marks.of(catalogue.chosen), counts = Object.fromEntries(VERDICTS.map((name) => [name, 0]));
  for (const record of marks.byRow.values()) if (record.mark) counts[record.mark]++;
  const left = content.rows - Object.values(counts).reduce((a, b) => a + b), offered = marks.offered.length;
  for (const button of select("#verdicts").children) button.setAttribute("aria-pressed", button.value === mark);
  if (select("#note").value !== note) select("#note").value = note;
  select("#tally").textContent = Object.entries({ ...counts, unmarked: left }).map(([name, n]) => `${grouped(n)} ${name}`).join(" · ");
  select("#export").disabled = !marks.byRow.size;
  select("#unkept").hidden = marks.kept;
  select("#carry").hidden = !offered;
  select("#carry").textContent = `Carry over ${grouped(offered)} from an earlier run`;
}

// Go to the next or the previous row of the table, as it is sorted and filtered.
function step(by) {
  const place = catalogue.rows.indexOf(catalogue.chosen), row = catalogue.rows[place < 0 ? 0 : place + by];
  if (row !== undefined) choose(row);
}

// The row that this tab was showing before a reload, if any. Given a row, remembers that.
function lastRow(row) {
  try {
    if (row !== undefined) sessionStorage.setItem(STORED + RUN, valuesOf("id")[row]);
    return rowsById.get(Number(sessionStorage.getItem(STORED + RUN)));
  } catch {
    return undefined; // storage is turned off
  }
}

function judge(mark) {
  marks.set(catalogue.chosen, { mark });
  if (mark) step(1);
}

function exportMarks() {
  const href = URL.createObjectURL(new Blob([marks.text], { type: "application/json" }));
  const download = `${content.name.replace(/\.[^.]*(\.gz)?$/, "").replace(/[^\w.+-]+/g, "_")}_marks.json`;
  element("a", { href, download }).click();
  marks.unexported = false;
  select("#outcome").textContent = `To apply them: chunkfinder vet DIRECTORY ${download}`;
}

async function importMarks(input) {
  let file = null;
  try {
    file = JSON.parse(await input.files[0].text());
  } catch { /* `objection` says so */ }
  input.value = "";
  let words = objection(file);
  if (!words) {
    const matched = matchMarks(file, file.marks), taken = marks.adopt(matched), lost = file.marks.length - matched.size;
    words = sentences(
      `Imported ${grouped(taken)} of ${grouped(file.marks.length)}.`, lost && `Matching no source: ${grouped(lost)}.`,
      matched.size > taken && `Left as already marked here: ${grouped(matched.size - taken)}.`);
  }
  select("#outcome").textContent = words;
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
  if (event.target.matches("#note, #filter")) {
    if (event.key === "Enter" || event.key === "Escape") event.target.blur();
    return;
  }
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  if (key in STEP_KEYS) step(STEP_KEYS[key]);
  else if (key in VERDICT_KEYS) event.repeat || judge(VERDICT_KEYS[key]); // a held key marks just one
  else if (key === "n") select("#note").focus();
  else return;
  event.preventDefault();
  select("#source").scrollIntoView({ block: "nearest" });
}

function listenForVetting() {
  for (const button of select("#verdicts").children) {
    button.onclick = () => judge(marks.of(catalogue.chosen).mark === button.value ? "" : button.value);
  }
  select("#previous").onclick = () => step(-1);
  select("#next").onclick = () => step(1);
  select("#note").oninput = ({ target }) => marks.set(catalogue.chosen, { note: target.value });
  select("#export").onclick = exportMarks;
  select("#import").onclick = () => select("#import-file").click();
  select("#import-file").onchange = ({ target }) => importMarks(target);
  select("#carry").onclick = () => marks.adopt(marks.offered);
  addEventListener("keydown", onKey);
  addEventListener("beforeunload", (event) => !marks.kept && marks.unexported && event.preventDefault());
}
