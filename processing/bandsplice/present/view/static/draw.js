// Elements, scales and axes. Text only ever enters the page as a text node.

const SVG = "http://www.w3.org/2000/svg";
const COLOURS = 6;

export const colour = (link) => (link < 0 ? "var(--faint)" : `var(--link-${link % COLOURS})`);
export const linkName = (link) =>
  link.initiator || link.responder ? `${link.initiator} \u2192 ${link.responder}` : "link";
export const shortened = (text) => (text.length > 24 ? `${text.slice(0, 23)}\u2026` : text);
export const length = (m) => (m < 0.995 ? `${(m * 100).toFixed(m < 0.1 ? 1 : 0)}\u00a0cm` : `${m.toFixed(1)}\u00a0m`);
export const known = (value) => value !== null && value !== undefined;

export function add(parent, tag, attributes = {}, text = null) {
  const inSvg = parent.namespaceURI === SVG;
  const node = inSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "colour") node.style.color = value;
    else node.setAttribute(name, value);
  }
  if (text !== null) node.textContent = text;
  parent.append(node);
  return node;
}

// Empty an SVG and return its size in pixels.
export function cleared(svg) {
  svg.replaceChildren();
  return svg.getBoundingClientRect();
}

export function placeholder(svg, text) {
  add(svg, "text", { x: "50%", y: "50%", "text-anchor": "middle" }, text);
}

export function extent(values) {
  return values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
}

export function scale([low, high], [from, to]) {
  const map = (value) => from + ((value - low) / (high - low)) * (to - from);
  return Object.assign(map, { low, high, from, to });
}

export function ticks(axis, spacingPx) {
  const rough = ((axis.high - axis.low) * spacingPx) / Math.max(Math.abs(axis.to - axis.from), 1);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const values = [];
  for (let n = Math.ceil(axis.low / step); n * step <= axis.high && values.length < 99; n++) {
    values.push(Number((n * step).toPrecision(12)));
  }
  return values;
}

// Grid lines with their labels. Returns a group that is clipped to the plot.
export function axes(svg, x, y, { xTicks = ticks(x, 55), yTicks = ticks(y, 26), xText = true, yText = true } = {}) {
  const signed = (value) => String(value).replace("-", "\u2212");
  for (const value of xTicks) {
    add(svg, "path", { class: "grid", d: `M${x(value)} ${y.from}V${y.to}` });
    if (xText) add(svg, "text", { x: x(value), y: y.from + 14, "text-anchor": "middle" }, signed(value));
  }
  for (const value of yTicks) {
    add(svg, "path", { class: "grid", d: `M${x.from} ${y(value)}H${x.to}` });
    if (yText) add(svg, "text", { x: x.from - 6, y: y(value) + 4, "text-anchor": "end" }, signed(value));
  }
  const box = { x: x.from, y: y.to, width: Math.max(x.to - x.from, 1), height: Math.max(y.from - y.to, 1) };
  add(svg, "rect", { class: "grid", ...box });
  return add(svg, "svg", { ...box, viewBox: Object.values(box).join(" ") });
}

export function xTitle(svg, x, y, text) {
  add(svg, "text", { x: (x.from + x.to) / 2, y: y.from + 28, "text-anchor": "middle" }, text);
}

export function yTitle(svg, y, text) {
  const transform = `translate(10 ${(y.from + y.to) / 2}) rotate(-90)`;
  add(svg, "text", { transform, "text-anchor": "middle" }, text);
}

export const polyline = (points) =>
  points.map(([x, y], index) => `${index ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");

// Split a series wherever `apart` holds for two neighbours.
export function runs(items, apart) {
  const result = [];
  items.forEach((item, index) => {
    if (index === 0 || apart(items[index - 1], item)) result.push([]);
    result.at(-1).push(item);
  });
  return result;
}
