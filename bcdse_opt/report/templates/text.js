// The page's data, and text made from it. Names enter the page only as text nodes.

const data = JSON.parse(document.getElementById("data").textContent, (key, value) => {
  if (typeof value?.float32 !== "string") return value;
  const text = atob(value.float32), bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return new Float32Array(bytes.buffer);
});

const byId = (id) => document.getElementById(id);
const known = Number.isFinite;
const indices = (count) => Array.from({ length: count }, (_, k) => k);
const largest = (values) => values.reduce((most, x) => (x > most ? x : most), -Infinity);
const smallest = (values) => values.reduce((least, x) => (x < least ? x : least), Infinity);

// A map from each key to the positions at which it stands.
function positions(keys) {
  const found = new Map();
  keys.forEach((key, k) => (found.get(key) ?? found.set(key, []).get(key)).push(k));
  return found;
}

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function link(text, onclick) {
  return Object.assign(element("button", text), { type: "button", className: "link", onclick });
}

// Plotly reads tags in its labels, so a name is escaped on its way there.
function label(name, most = 28) {
  const letters = [...name], half = most >> 1;
  if (letters.length > most) letters.splice(half, letters.length - most + 1, "…");
  return letters.join("").replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function fixed(value, decimals) {
  if (!known(value)) return "–";
  const options = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return (Number(value.toFixed(decimals)) + 0).toLocaleString("en", options);
}

// To about four digits.
function figure(value) {
  const size = Math.abs(value);
  return fixed(value, size >= 1000 ? 0 : size >= 100 ? 1 : size >= 1 ? 2 : 3);
}

const signed = (position) => (position > 0 ? "+" : "") + Number(position.toFixed(2));
