// The marks: kept in the browser as they are made, and exported or imported as a file.
// vetting/marks.py describes the file, and has the same rule for carrying marks by position.

const { header: MARKS_HEADER, run: RUN, toSI: TO_SI } = content.vetting;
const VERDICTS = ["real", "false", "unsure"];
const STORED = `${MARKS_HEADER.format} ${MARKS_HEADER.version}/`;
const RECORD_FIELDS = ["id", "name", "peak", "mark", "note", "longitude", "latitude", "radius", "spectral", "depth"];
const onSky = MARKS_HEADER.frame !== "pixels";

// Where a source is, and half its extent but no less than the header allows.
function placeOf(row, { least_radius: radius, least_depth: depth } = MARKS_HEADER) {
  const value = (name) => (columns.has(name) ? valuesOf(name)[row] : NaN);
  const extents = onSky ? ["longitude", "latitude"].map((axis) => value(`${axis}_extent`) / 3600)
    : ["x", "y"].map((axis) => value(`${axis}_max`) - value(`${axis}_min`) + 1);
  const half = (extent) => Number((extent / 2 || 0).toPrecision(6));
  return {
    longitude: value(onSky ? "longitude" : "x"), latitude: value(onSky ? "latitude" : "y"),
    radius: Math.max(...extents.map(half), radius),
    spectral: value("spectral") * TO_SI, depth: Math.max(half(value("spectral_extent") * TO_SI), depth),
  };
}

const identityOf = (row) => ({ id: valuesOf("id")[row], name: valuesOf("name")[row], peak: ["x", "y", "z"].map((axis) => valuesOf(`${axis}_peak`)[row]) });
const identityText = ({ id, name, peak }) => JSON.stringify([id, name, peak]);
const rowsById = new Map(Array.from(valuesOf("id"), (id, row) => [id, row]));

function separation(a, b) {
  if (!onSky) return Math.hypot(a.longitude - b.longitude, a.latitude - b.latitude);
  const [across, up] = ["longitude", "latitude"].map((axis) => Math.sin(((a[axis] - b[axis]) * RADIANS) / 2) ** 2);
  return (2 * Math.asin(Math.sqrt(up + across * Math.cos(a.latitude * RADIANS) * Math.cos(b.latitude * RADIANS)))) / RADIANS;
}

// The record that each row takes: its own, or else the closest one such that each lies within the other.
function matchMarks(header, records) {
  const taken = new Map(), used = new Set(), pairs = [], latitudes = valuesOf(onSky ? "latitude" : "y");
  const rows = [...latitudes.keys()].filter((row) => Number.isFinite(latitudes[row])).sort((a, b) => latitudes[a] - latitudes[b]);
  for (const record of records) {
    const own = rowsById.get(record.id);
    if (own !== undefined && identityText(identityOf(own)) === identityText(record)) pairs.push([-1, record, own]);
    if (record.latitude === null) continue;
    let low = 0;
    for (let high = rows.length; low < high;) {
      const middle = (low + high) >> 1;
      if (latitudes[rows[middle]] < record.latitude - record.radius) low = middle + 1;
      else high = middle;
    }
    for (; latitudes[rows[low]] <= record.latitude + record.radius; low++) {
      const place = placeOf(rows[low], header), distance = separation(place, record);
      const offset = Math.abs(place.spectral - (record.spectral ?? NaN));
      if (distance > Math.min(place.radius, record.radius) || offset > Math.min(place.depth, record.depth)) continue;
      pairs.push([Math.hypot(distance / record.radius, offset / record.depth || 0), record, rows[low]]);
    }
  }
  for (const [, record, row] of pairs.sort((a, b) => a[0] - b[0])) {
    if (taken.has(row) || used.has(record)) continue;
    taken.set(row, record);
    used.add(record);
  }
  return taken;
}

// Why these marks cannot be used here, if they cannot.
function objection(file) {
  const usable = (record) => ["", ...VERDICTS].includes(record?.mark) && typeof record.note === "string" && record.radius > 0;
  if (file?.format !== MARKS_HEADER.format) return "That is not a file of marks exported from a report.";
  if (file.version !== MARKS_HEADER.version) return `Those marks have format version ${file.version}, which needs a later chunkfinder.`;
  if (!Array.isArray(file.marks) || !file.marks.every(usable)) return "That file of marks is damaged.";
  const differs = ["frame", "axis"].find((key) => file[key] !== MARKS_HEADER[key]);
  return differs && `Those marks have positions in ${file[differs]}, and this run in ${MARKS_HEADER[differs]}.`;
}

// Each mark has a key of its own in the browser's storage, so that two tabs cannot undo each other's work.
class Marks {
  constructor(changed) {
    Object.assign(this, { changed, kept: true, unexported: false });
    this.load();
    addEventListener("storage", () => { this.load(); changed(); });
  }

  load() {
    this.runs = new Map();
    try {
      for (const key of Object.keys(localStorage).filter((name) => name.startsWith(STORED))) {
        const [run, id] = key.slice(STORED.length).split("/"), value = JSON.parse(localStorage[key]);
        if (!this.runs.has(run)) this.runs.set(run, { marks: [] });
        if (id) this.runs.get(run).marks.push(Object.fromEntries(RECORD_FIELDS.map((name, n) => [name, value[n]])));
        else Object.assign(this.runs.get(run), value);
      }
    } catch {
      this.kept = false;
    }
    const stored = (this.runs.get(RUN)?.marks ?? []).filter(({ id }) => rowsById.has(id));
    this.byRow = new Map([...stored.map((record) => [rowsById.get(record.id), record]), ...(this.kept ? [] : this.byRow ?? [])]);
    this.earlier = null;
  }

  of(row) {
    return this.byRow.get(row) ?? { mark: "", note: "" };
  }

  set(row, changes) {
    this.store(row, { ...this.of(row), ...changes });
    this.changed();
  }

  store(row, { mark, note }) {
    const record = { ...identityOf(row), mark, note, ...placeOf(row) }, key = `${STORED}${RUN}/${record.id}`;
    if (mark || note) this.byRow.set(row, record);
    else this.byRow.delete(row);
    this.unexported = true;
    try {
      localStorage.setItem(STORED + RUN, JSON.stringify({ ...MARKS_HEADER, changed: Date.now() }));
      if (mark || note) localStorage.setItem(key, JSON.stringify(RECORD_FIELDS.map((name) => record[name])));
      else localStorage.removeItem(key);
    } catch {
      this.kept = false; // storage is full or turned off
    }
  }

  // Give records to the rows that have no mark or note yet, and return how many took one.
  adopt(matched) {
    const fresh = [...matched].filter(([row]) => !this.byRow.has(row));
    fresh.forEach(([row, record]) => this.store(row, record));
    this.changed();
    return fresh.length;
  }

  // What unmarked rows could take from other runs on a cube of this name, the latest run prevailing.
  get offered() {
    this.earlier ??= new Map([...this.runs]
      .filter(([run, file]) => run !== RUN && file.cube === MARKS_HEADER.cube && !objection(file))
      .sort((a, b) => a[1].changed - b[1].changed)
      .flatMap(([, file]) => [...matchMarks(file, file.marks)]));
    return [...this.earlier].filter(([row]) => !this.byRow.has(row));
  }

  // The text of the exported file, with a line for each mark.
  get text() {
    const lines = [...this.byRow.values()].sort((a, b) => a.id - b.id).map((record) => JSON.stringify(record));
    return `${JSON.stringify(MARKS_HEADER).slice(0, -1)},"marks":[\n${lines.join(",\n")}\n]}\n`;
  }
}
