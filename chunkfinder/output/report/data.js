// The embedded content, and helpers for text. Nothing is ever inserted as HTML.

const content = JSON.parse(document.getElementById("content").textContent);
const ARRAY_TYPES = { float64: Float64Array, float32: Float32Array, int32: Int32Array, uint16: Uint16Array };
const BLANK_CODE = 0xffff;

// The numbers that a part of the content stands for, decoded on first use.
function numbers(part) {
  if (!part || !(part.array || part.codes)) return part;
  if (part.codes) {
    part.decoded ??= Float64Array.from(numbers(part.codes), (code) =>
      code === BLANK_CODE ? NaN : part.low + code * part.step);
  } else if (!part.decoded) {
    const text = atob(document.getElementById(part.array).textContent);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    part.decoded = new ARRAY_TYPES[part.type](bytes.buffer);
  }
  return part.decoded;
}

// Some bytes of a large array, without decoding the rest. Four characters hold three bytes.
function bytesOf(part, start, end) {
  part.text ??= document.getElementById(part.array).textContent;
  const text = atob(part.text.slice(4 * Math.floor(start / 3), 4 * Math.ceil(end / 3)));
  return Uint8Array.from(text.slice(start % 3, (start % 3) + end - start), (character) => character.charCodeAt(0));
}

// The rows of a two-dimensional array.
function rowsOf(part, count = 2) {
  const all = numbers(part), length = all.length / count;
  return Array.from({ length: count }, (_, row) => all.subarray(row * length, (row + 1) * length));
}

// The least and greatest of the values that are not blank.
function limits(...lists) {
  let low = Infinity, high = -Infinity;
  for (const list of lists) {
    for (const value of list) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return [low, high];
}

const columns = new Map(content.columns.map((column) => [column.name, column]));
const valuesOf = (name) => numbers(columns.get(name).values);
const portraits = new Map(content.portraits.map((portrait) => [portrait.id, portrait]));
const isImage = content.shape[0] === 1;
const isSpectrum = content.shape[1] * content.shape[2] === 1;

const select = (selector) => document.querySelector(selector);
const grouped = (count) => count.toLocaleString("en");
const sentences = (...parts) => parts.filter(Boolean).join(" ");
const withUnit = (name, unit) => (unit ? `${name} (${unit})` : name);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function entry(term, value, properties = {}) {
  return element("div", properties, element("dt", {}, term), element("dd", {}, value));
}

function showFacts(list, facts) {
  list.replaceChildren(...Object.entries(facts).map(([term, value]) => entry(term, value)));
}

function significant(value, digits = 4) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size < 1e-4 || size >= 1e7) return value.toExponential(digits - 1);
  return value.toFixed(Math.max(digits - 1 - Math.floor(Math.log10(size)), 0));
}

function cellText(column, row) {
  const value = numbers(column.values)[row];
  if (column.style === "text" || column.style === "integer") return String(value);
  if (Number.isNaN(value)) return "";
  if (column.style === "degrees") return value.toFixed(5);
  if (column.style === "pixels") return value.toFixed(2);
  return significant(value, column.style === "precise" ? 7 : 4);
}
