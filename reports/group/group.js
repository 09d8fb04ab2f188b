"use strict";
// Users' text only ever enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const HEIGHT = 360, LEFT = 84, RIGHT = 16, TOP = 12, BOTTOM = 52, LETTER = 7.5;
const byId = (id) => document.getElementById(id);
const distinct = (values) => [...new Set(values)].sort();
const shown = (value, digits = 4) => String(Number(value.toPrecision(digits)));
const named = (value) => value ?? "n/a";
const COLOURS = new Map(data.colours);
const colourOf = (group) => COLOURS.get(group) ?? data.neutral;

function draw(parent, tag, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

function fill(select, names) {
  select.replaceChildren(...names.map((name, index) => new Option(name, index)));
  select.parentElement.hidden = names.length < 2;
}

function axis(values, from, to, logarithmic) {
  const forward = logarithmic ? Math.log10 : (value) => value;
  let low = values.reduce((a, b) => Math.min(a, forward(b)), Infinity);
  let high = values.reduce((a, b) => Math.max(a, forward(b)), -Infinity);
  if (!values.length) [low, high] = [0, 1];
  const margin = 0.05 * (high - low || Math.abs(high) || 1);
  [low, high] = [low - margin, high + margin];
  const [least, most] = logarithmic ? [10 ** low, 10 ** high] : [low, high];
  const ticks = [];
  if (logarithmic && high - low > 1) {
    for (let power = Math.floor(low); power < high; power++)
      ticks.push(...(high - low > 4 ? [1] : [1, 2, 5]).map((digit) => digit * 10 ** power));
  } else {
    const unit = 10 ** Math.floor(Math.log10((most - least) / 6));
    const step = unit * [1, 2, 5, 10].find((digit) => (most - least) / (digit * unit) <= 8);
    for (let count = 0; count < 10; count++) ticks.push((Math.ceil(least / step) + count) * step);
  }
  // What a logarithmic axis cannot hold lies on its floor.
  const share = (value) => (value > least ? (forward(value) - low) / (high - low) : 0);
  return { place: (value) => from + (to - from) * share(value), ticks: ticks.filter((tick) => tick >= least && tick <= most) };
}

// Charts are drawn at the width that they have, so that their text keeps its size in a narrow window.
function frame(container, xs, ys, xLabel, yLabel, legend, logarithmic) {
  const key = Object.assign(document.createElement("div"), { className: "legend" });
  for (const { name, colour, dashes } of legend) {
    const entry = key.appendChild(document.createElement("span"));
    const swatch = draw(entry, "svg", { width: 24, height: 12 });
    if (dashes === undefined) draw(swatch, "rect", { x: 12, width: 12, height: 12, rx: 6, fill: colour });
    else draw(swatch, "path", { d: "M0 6H24", stroke: colour, "stroke-width": 2, "stroke-dasharray": dashes });
    entry.append(name);
  }
  container.replaceChildren(key);
  const width = Math.max(container.clientWidth, 300), right = width - RIGHT;
  const svg = draw(container, "svg", { viewBox: `0 0 ${width} ${HEIGHT}`, "aria-label": `${yLabel} by ${xLabel}` });
  const x = xs && axis(xs, LEFT, right), y = axis(ys, HEIGHT - BOTTOM, TOP, logarithmic);
  for (const tick of y.ticks) {
    draw(svg, "path", { class: "grid", d: `M${LEFT} ${y.place(tick)}H${right}` });
    draw(svg, "text", { x: LEFT - 6, y: y.place(tick) + 4, "text-anchor": "end" }, shown(tick, 6));
  }
  for (const tick of x ? x.ticks : []) {
    draw(svg, "path", { class: "grid", d: `M${x.place(tick)} ${TOP}V${HEIGHT - BOTTOM}` });
    draw(svg, "text", { x: x.place(tick), y: HEIGHT - BOTTOM + 18, "text-anchor": "middle" }, shown(tick, 6));
  }
  draw(svg, "text", { x: (LEFT + right) / 2, y: HEIGHT - 8, "text-anchor": "middle" }, xLabel);
  draw(svg, "text", { transform: `translate(14 ${(HEIGHT - BOTTOM) / 2}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  return { svg, x: x && x.place, y: y.place, span: right - LEFT };
}

function dot(svg, cx, cy, point, crowd) {
  const parent = point.link ? draw(svg, "a", { href: point.link }) : svg;
  const look = { cx, cy, r: crowd > 300 ? 3 : 5, fill: colourOf(point.group), class: point.doubtful ? "dot doubtful" : "dot" };
  const label = `${point.name}: ${shown(point.y)}${point.flags ? ` (${point.flags})` : ""}`;
  draw(draw(parent, "circle", look), "title", {}, label);
}

function groupKey(points) {
  const present = new Set(points.map((point) => point.group));
  const groups = [...COLOURS.keys(), null].filter((group) => present.has(group));
  const legend = groups.map((group) => ({ name: named(group), colour: colourOf(group) }));
  return { groups, legend: groups.some((group) => group !== null) ? legend : [] };
}

// As in distributions.tsv: over each person's first session at the site.
function quartiles(points) {
  const firsts = new Map(points.toReversed().map((point) => [point.person, point.y]));
  const values = [...firsts.values()].sort((a, b) => a - b);
  return [0.25, 0.5, 0.75].map((share) => {
    const at = share * (values.length - 1), below = values[Math.floor(at)];
    return below + (at % 1) * (values[Math.ceil(at)] - below);
  });
}

function drawMarker() {
  const marker = data.markers[byId("marker").value], logarithmic = byId("logarithmic").checked;
  const measured = data.sessions
    .map((session, index) => ({ ...session, y: marker.values[index] }))
    .filter((point) => point.y !== null);
  const states = distinct(measured.map((point) => point.harmonized));
  byId("signal").parentElement.hidden = states.length < 2;
  const harmonized = states.length < 2 ? states[0] : byId("signal").value === "1";
  const inState = measured.filter((point) => point.harmonized === harmonized);
  const points = inState.filter((point) => !logarithmic || point.y > 0);
  for (const point of points) point.doubtful = point.flags || point.outliers.includes(marker.name);
  const lost = inState.length - points.length;
  byId("marker-about").textContent = marker.Description + (lost ? ` (${lost} values of 0 or less are not drawn.)` : "");

  const { groups, legend } = groupKey(inState);
  const sites = distinct(inState.map((point) => named(point.site)));
  const label = marker.name + (marker.Units ? ` (${marker.Units})` : ""), ys = points.map((point) => point.y);
  const hasSites = inState.some((point) => point.site !== null);
  const plot = frame(byId("distribution"), null, ys, hasSites ? "site" : "", label, legend, logarithmic);
  const band = plot.span / (sites.length || 1), lane = Math.min(band / (groups.length + 0.5), 160);
  const centre = (site, group) =>
    LEFT + band * (sites.indexOf(named(site)) + 0.5) + lane * (groups.indexOf(group) - (groups.length - 1) / 2);
  const room = Math.max(Math.floor(band / LETTER), 2);
  for (const [index, site] of hasSites ? sites.entries() : []) {
    const place = { x: LEFT + band * (index + 0.5), y: HEIGHT - BOTTOM + 18, "text-anchor": "middle" };
    if (site.length <= room) draw(plot.svg, "text", place, site);
    else draw(draw(plot.svg, "text", place, `${site.slice(0, room - 1)}…`), "title", {}, site);
  }
  points.forEach((point, index) => {
    const x = centre(point.site, point.group) + 0.6 * lane * (((0.5 + index * 0.618034) % 1) - 0.5);
    dot(plot.svg, x, plot.y(point.y), point, points.length);
  });
  for (const site of sites)
    for (const group of groups) {
      const members = inState.filter((point) => named(point.site) === site && point.group === group);
      if (!members.length) continue;
      const [lower, median, upper] = quartiles(members).map(plot.y);
      const [left, right] = [centre(site, group) - 0.38 * lane, centre(site, group) + 0.38 * lane];
      draw(plot.svg, "path", { class: "box", d: `M${left} ${lower}H${right}V${upper}H${left}ZM${left} ${median}H${right}` });
    }

  const aged = points.filter((point) => point.age !== null);
  byId("against-age").parentElement.hidden = !aged.length;
  const scatter = frame(byId("against-age"), aged.map((point) => point.age), ys, "age", label, legend, logarithmic);
  for (const point of aged) dot(scatter.svg, scatter.x(point.age), scatter.y(point.y), point, aged.length);
}

function drawView(figure) {
  const view = data.charts[figure.dataset.chart][figure.querySelector("select").value];
  const points = view.points ?? [], vertices = view.lines.flatMap((line) => line.points);
  const xs = [...vertices.map(([x]) => x), ...points.map((point) => point.x)];
  const ys = [...vertices.flatMap(([, y, sd]) => [y - sd, y + sd]), ...points.map((point) => point.y)];
  const legend = [...view.lines, ...groupKey(points).legend];
  const { svg, x, y } = frame(figure.querySelector(".plot"), xs, ys, view.x, view.y, legend);
  const path = (pairs) => pairs.map(([across, up]) => `${x(across)},${y(up)}`).join(" ");
  for (const line of view.lines) {
    const edge = (sign) => line.points.map(([across, up, sd]) => [across, up + sign * sd]);
    draw(svg, "polygon", { points: path([...edge(1), ...edge(-1).reverse()]), fill: line.colour, opacity: 0.12 });
  }
  for (const point of points) dot(svg, x(point.x), y(point.y), point, points.length);
  for (const line of view.lines) {
    const look = { fill: "none", stroke: line.colour, "stroke-width": 2, "stroke-dasharray": line.dashes };
    draw(svg, "polyline", { points: path(line.points), ...look });
    for (const [across, up] of line.points) {
      const vertex = draw(svg, "circle", { cx: x(across), cy: y(up), r: 2.5, fill: line.colour });
      draw(vertex, "title", {}, `${line.name} at ${shown(across)}: ${shown(up)}`);
    }
  }
}

function drawLesions() {
  const { frames } = data.lesions.groups[byId("lesion-group").value], slider = byId("lesion-slider");
  slider.max = frames.length - 1;
  const current = frames[slider.value];
  byId("lesion-map").src = current.picture;
  byId("lesion-value").textContent = `${shown(current.value, 3)}: ${shown(current.volume, 3)} ml expected`;
}

// Each drawing, with the controls that it follows.
const drawings = new Map();
if (data.markers.length) {
  fill(byId("marker"), data.markers.map((marker) => marker.name));
  fill(byId("signal"), ["as scanned", "harmonized"]);
  drawings.set(drawMarker, ["marker", "signal", "logarithmic"].map(byId));
}
if (data.lesions) {
  fill(byId("lesion-group"), data.lesions.groups.map((group) => group.name));
  const stops = data.lesions.colours.map((channels) => `rgb(${channels})`);
  byId("lesion-scale").style.background = `linear-gradient(to right, ${stops})`;
  byId("lesion-slider").value = data.lesions.groups[0].frames.length >> 1;
  drawings.set(drawLesions, ["lesion-group", "lesion-slider"].map(byId));
}
for (const figure of document.querySelectorAll("[data-chart]")) {
  const select = figure.querySelector("select");
  fill(select, data.charts[figure.dataset.chart].map((view) => view.name));
  drawings.set(() => drawView(figure), [select]);
}
const drawAll = () => drawings.forEach((_, redraw) => redraw());

// A browser that goes back restores controls in silence, after the charts are drawn. So that is turned
// off, and the choices are kept in the page's history instead.
const controls = [...drawings.values()].flat();
const setting = (control) => (control.type === "checkbox" ? "checked" : "value");
const remember = () => history.replaceState(controls.map((control) => control[setting(control)]), "");
function recall() {
  if (history.state?.length === controls.length)
    controls.forEach((control, index) => {
      control[setting(control)] = history.state[index];
      if (control.selectedIndex === -1) control.selectedIndex = 0; // the page was made anew since
    });
  drawAll();
}
for (const [redraw, own] of drawings)
  for (const control of own) {
    control.setAttribute("autocomplete", "off");
    control.addEventListener(control.type === "range" ? "input" : "change", redraw);
    control.addEventListener("change", remember);
  }
addEventListener("hashchange", remember);
addEventListener("pageshow", (event) => event.persisted && setTimeout(recall));
let drawnWidth = innerWidth;
addEventListener("resize", () => {
  if (innerWidth !== drawnWidth) drawAll();
  drawnWidth = innerWidth;
});
recall();
