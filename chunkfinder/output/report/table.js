// The catalogue. Only the rows in sight exist on the page, so its length does not matter.

const ROW_HEIGHT = 24, HEADING_HEIGHT = 40;
const COMPARISONS = {
  "<": (a, b) => a < b, "<=": (a, b) => a <= b, ">": (a, b) => a > b, ">=": (a, b) => a >= b,
  "=": (a, b) => a === b, "==": (a, b) => a === b, "!=": (a, b) => a !== b,
};

// A test of a row, for one term of the filter.
function parseTerm(term) {
  const [, name, sign, text] = term.match(/^(.*?)([<>!=]=|[<>=])(.*)$/) ?? [];
  if (sign) {
    if (!columns.has(name) || columns.get(name).style === "text") throw new RangeError(`No numeric column “${name}”`);
    if (!text || Number.isNaN(Number(text))) throw new RangeError(`Give a number after ${name} ${sign}`);
    const values = valuesOf(name), compare = COMPARISONS[sign];
    const limit = values instanceof Float32Array ? Math.fround(Number(text)) : Number(text);
    return (row) => compare(values[row], limit);
  }
  if (term.startsWith("!")) {
    const test = parseTerm(term.slice(1));
    return (row) => !test(row);
  }
  if (VERDICTS.includes(term) || term === "unmarked") return (row) => (marks.of(row).mark || "unmarked") === term;
  const flag = content.flags.find((known) => known.name === term);
  const flags = valuesOf("flags"), names = valuesOf("name"), ids = valuesOf("id");
  if (flag) return (row) => (flags[row] & flag.bit) !== 0;
  return (row) => `${names[row]} ${marks.of(row).note}`.toLowerCase().includes(term) || ids[row] === Number(term);
}

function parseFilter(text) {
  const terms = text.toLowerCase().replace(/\s*([<>!=]=|[<>=])\s*/g, "$1").split(/[\s,]+/);
  const tests = terms.filter(Boolean).map(parseTerm);
  return (row) => tests.every((test) => test(row));
}

const flagsOf = (row) => content.flags.filter(({ bit }) => valuesOf("flags")[row] & bit);

// The marks, as a column that follows the name.
const MARK_COLUMN = { name: "mark", unit: "", style: "text", description: "Real, false or unsure; ✎ if there is a note" };
const tableColumns = content.columns.toSpliced(2, 0, MARK_COLUMN);
const markText = (row) => sentences(marks.of(row).mark, marks.of(row).note && "✎");

class Catalogue {
  // `choose(row)` is called on a click, and `filtered(rows)` when the rows shown change.
  constructor(choose, filtered) {
    Object.assign(this, { choose, filtered, chosen: -1, scroller: select("#scroller") });
    this.order = this.rows = Array.from({ length: content.rows }, (_, row) => row);
    this.headings = tableColumns.map((column) => {
      const properties = { title: column.description, className: column.style, scope: "col", tabIndex: 0 };
      const heading = element("th", properties, element("span", {}, column.name), element("small", {}, column.unit));
      heading.dataset.column = column.name;
      heading.onclick = () => this.sort(column, heading);
      heading.onkeydown = (event) => event.key === "Enter" && heading.click();
      return heading;
    });
    select("thead tr").append(...this.headings);
    select("#filter").oninput = () => this.filter();
    this.scroller.onscroll = () => this.redraw();
    this.scroller.onkeydown = (event) => {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
      const row = this.rows[this.rows.indexOf(this.chosen) + step];
      if (step) event.preventDefault();
      if (row !== undefined) choose(row);
    };
    new ResizeObserver(() => this.draw()).observe(this.scroller);
    this.filter();
  }

  sort(column, heading) {
    const descending = heading.getAttribute("aria-sort") === "ascending", sign = descending ? -1 : 1;
    this.headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
    const values = column === MARK_COLUMN ? Array.from(valuesOf("id"), (_, row) => markText(row)) : numbers(column.values);
    const blank = (row) => Number.isNaN(values[row]);
    this.order = [...this.order].sort((a, b) =>
      blank(a) - blank(b) || sign * ((values[a] > values[b]) - (values[a] < values[b])) || a - b);
    this.filter();
  }

  filter() {
    const input = select("#filter");
    let problem = "";
    try {
      this.rows = this.order.filter(parseFilter(input.value));
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      [this.rows, problem] = [this.order, error.message];
    }
    input.setAttribute("aria-invalid", Boolean(problem));
    select("#count").textContent = problem || `${grouped(this.rows.length)} of ${grouped(content.rows)}`;
    select("#sheet").style.height = `${HEADING_HEIGHT + ROW_HEIGHT * (this.rows.length + 1)}px`;
    this.scroller.scrollTop = 0;
    this.draw();
    this.filtered(this.rows);
  }

  get visible() {
    return Math.floor((this.scroller.clientHeight - HEADING_HEIGHT) / ROW_HEIGHT);
  }

  get first() {
    return Math.max(Math.min(Math.round(this.scroller.scrollTop / ROW_HEIGHT), this.rows.length - this.visible), 0);
  }

  highlight(row) {
    const place = this.rows.indexOf(row);
    this.chosen = row;
    if (place >= 0 && (place < this.first || place >= this.first + this.visible)) {
      this.scroller.scrollTop = ROW_HEIGHT * (place < this.first ? place : place + 1 - this.visible);
    }
    this.redraw();
  }

  redraw() {
    this.waiting ||= requestAnimationFrame(() => {
      this.waiting = 0;
      this.draw();
    });
  }

  line(row) {
    const id = valuesOf("id")[row], flags = flagsOf(row).map(({ name }) => name).join(", ");
    const cells = tableColumns.map((column) => element(
      "td", { className: column.style, title: column.name === "flags" ? flags : "" }, column.values ? cellText(column, row) : ""));
    return element("tr", { className: portraits.has(id) || stampNumbers.has(id) ? "" : "undrawn", onclick: () => this.choose(row) }, ...cells);
  }

  // Lines that stay in sight are left in place, since laying out a wide table is slow.
  draw() {
    const body = select("tbody"), shown = this.rows.slice(this.first, this.first + this.visible);
    const lines = new Map(shown.map((row) => [row, this.lines?.get(row) ?? this.line(row)]));
    for (const [row, line] of this.lines ?? []) if (!lines.has(row)) line.remove();
    this.lines = lines;
    [...lines].forEach(([row, line], place) => {
      const { mark, note } = marks.of(row), cell = line.children[tableColumns.indexOf(MARK_COLUMN)];
      if (cell.textContent !== markText(row)) Object.assign(cell, { className: `text ${mark}`, textContent: markText(row) });
      cell.title = note;
      line.setAttribute("aria-selected", row === this.chosen);
      if (body.children[place] !== line) body.insertBefore(line, body.children[place] ?? null);
    });
    // Columns never narrow again, so that they stay still while the rows scroll.
    const widths = this.headings.map((heading) => heading.getBoundingClientRect().width);
    this.headings.forEach((heading, n) => { heading.style.minWidth = `${widths[n]}px`; });
  }
}
