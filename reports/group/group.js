"use strict";
// Users' text only ever enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#9c8f00"];
const WIDTH = 1150, HEIGHT = 360, LEFT = 90, RIGHT = 20, TOP = 12, BOTTOM = 52;
const byId = (id) => document.getElementById(id);
const colour = (index) => COLOURS[index % COLOURS.length];
const distinct = (values) => [...new Set(values)].sort();
const shown = (value, digits = 4) => String(Number(value.toPrecision(digits)));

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
  const place = (value) => from + ((to - from) * (forward(value) - low)) / (high - low);
  return { place, ticks: ticks.filter((tick) => tick >= least && tick <= most) };
}

function frame(container, xs, ys, xLabel, yLabel, legend, logarithmic) {
  const key = Object.assign(document.createElement("div"), { className: "legend" });
  legend.forEach((name, index) => {
    const [entry, swatch] = [document.createElement("span"), document.createElement("i")];
    swatch.style.background = colour(index);
    entry.append(swatch, name);
    key.append(entry);
  });
  container.replaceChildren(key);
  const svg = draw(container, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-label": `${yLabel} by ${xLabel}` });
  const x = xs && axis(xs, LEFT, WIDTH - RIGHT), y = axis(ys, HEIGHT - BOTTOM, TOP, logarithmic);
  for (const tick of y.ticks) {
    draw(svg, "path", { class: "grid", d: `M${LEFT} ${y.place(tick)}H${WIDTH - RIGHT}` });
    draw(svg, "text", { x: LEFT - 6, y: y.place(tick) + 4, "text-anchor": "end" }, shown(tick, 6));
  }
  for (const tick of x ? x.ticks : []) {
    draw(svg, "path", { class: "grid", d: `M${x.place(tick)} ${TOP}V${HEIGHT - BOTTOM}` });
    draw(svg, "text", { x: x.place(tick), y: HEIGHT - BOTTOM + 18, "text-anchor": "middle" }, shown(tick, 6));
  }
  draw(svg, "text", { x: (LEFT + WIDTH) / 2, y: HEIGHT - 8, "text-anchor": "middle" }, xLabel);
  draw(svg, "text", { transform: `translate(14 ${(HEIGHT - BOTTOM) / 2}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  return { svg, x: x && x.place, y: y.place };
}

function dot(svg, cx, cy, point, fillColour, crowd) {
  const parent = point.report ? draw(svg, "a", { href: encodeURIComponent(point.report) }) : svg;
  const look = { cx, cy, r: crowd > 300 ? 3 : 5, fill: fillColour, class: point.doubtful ? "dot doubtful" : "dot" };
  const label = `${point.name}: ${shown(point.y)}${point.flags ? ` (${point.flags})` : ""}`;
  draw(draw(parent, "circle", look), "title", {}, label);
}

function drawMarker() {
  const marker = data.markers[byId("marker").value], logarithmic = byId("logarithmic").checked;
  const measured = data.sessions
    .map((session, index) => ({ ...session, y: marker.values[index] }))
    .filter((point) => point.y !== null);
  const states = distinct(measured.map((point) => point.harmonized));
  byId("signal").parentElement.hidden = states.length < 2;
  const harmonized = states.length < 2 ? states[0] : byId("signal").value === "1";
  const named = (value) => value ?? "n/a";
  const inState = measured.filter((point) => point.harmonized === harmonized);
  const points = inState.filter((point) => !logarithmic || point.y > 0);
  for (const point of points) point.doubtful = point.flags || point.outliers.includes(marker.name);
  const lost = inState.length - points.length;
  byId("marker-about").textContent = marker.Description + (lost ? ` (${lost} values of 0 or less are not drawn.)` : "");

  const groups = distinct(data.sessions.map((session) => named(session.group)));
  const sites = distinct(points.map((point) => named(point.site)));
  const legend = data.sessions.some((session) => session.group !== null) ? groups : [];
  const label = marker.name + (marker.Units ? ` (${marker.Units})` : ""), ys = points.map((point) => point.y);
  const hasSites = points.some((point) => point.site !== null);
  const plot = frame(byId("distribution"), null, ys, hasSites ? "site" : "", label, legend, logarithmic);
  const band = (WIDTH - LEFT - RIGHT) / (sites.length || 1), lane = Math.min(band / (groups.length + 0.5), 160);
  const centre = (site, group) =>
    LEFT + band * (sites.indexOf(named(site)) + 0.5) + lane * (groups.indexOf(named(group)) - (groups.length - 1) / 2);
  for (const [index, site] of hasSites ? sites.entries() : [])
    draw(plot.svg, "text", { x: LEFT + band * (index + 0.5), y: HEIGHT - BOTTOM + 18, "text-anchor": "middle" }, site);
  points.forEach((point, index) => {
    const x = centre(point.site, point.group) + 0.6 * lane * (((0.5 + index * 0.618034) % 1) - 0.5);
    dot(plot.svg, x, plot.y(point.y), point, colour(groups.indexOf(named(point.group))), points.length);
  });
  for (const [state, site, group, , lower, median, upper] of marker.boxes) {
    if (state !== harmonized || (logarithmic && lower <= 0)) continue;
    const [left, right] = [centre(site, group) - 0.38 * lane, centre(site, group) + 0.38 * lane];
    const d = `M${left} ${plot.y(lower)}H${right}V${plot.y(upper)}H${left}ZM${left} ${plot.y(median)}H${right}`;
    draw(plot.svg, "path", { class: "box", d });
  }

  const aged = points.filter((point) => point.age !== null);
  byId("against-age").parentElement.hidden = !aged.length;
  const scatter = frame(byId("against-age"), aged.map((point) => point.age), ys, "age", label, legend, logarithmic);
  for (const point of aged)
    dot(scatter.svg, scatter.x(point.age), scatter.y(point.y), point, colour(groups.indexOf(named(point.group))), aged.length);
}

function drawView(container, view) {
  const points = view.points ?? [], vertices = view.lines.flatMap((line) => line.points);
  const xs = [...vertices.map(([x]) => x), ...points.map((point) => point.x)];
  const ys = [...vertices.flatMap(([, y, sd]) => [y - sd, y + sd]), ...points.map((point) => point.y)];
  const { svg, x, y } = frame(container, xs, ys, view.x, view.y, view.lines.map((line) => line.name));
  const path = (pairs) => pairs.map(([across, up]) => `${x(across)},${y(up)}`).join(" ");
  view.lines.forEach((line, index) => {
    const edge = (sign) => line.points.map(([across, up, sd]) => [across, up + sign * sd]);
    draw(svg, "polygon", { points: path([...edge(1), ...edge(-1).reverse()]), fill: colour(index), opacity: 0.12 });
  });
  for (const point of points) dot(svg, x(point.x), y(point.y), point, "#5b6775", points.length);
  view.lines.forEach((line, index) => {
    draw(svg, "polyline", { points: path(line.points), fill: "none", stroke: colour(index), "stroke-width": 2 });
    for (const [across, up] of line.points) {
      const vertex = draw(svg, "circle", { cx: x(across), cy: y(up), r: 2.5, fill: colour(index) });
      draw(vertex, "title", {}, `${line.name} at ${shown(across)}: ${shown(up)}`);
    }
  });
}

function drawLesions() {
  const { frames } = data.lesions.groups[byId("lesion-group").value], slider = byId("lesion-slider");
  slider.max = frames.length - 1;
  const current = frames[slider.value];
  byId("lesion-map").src = current.picture;
  byId("lesion-value").textContent = `${shown(current.value, 3)}: ${shown(current.volume, 3)} ml expected`;
}

if (data.markers.length) {
  fill(byId("marker"), data.markers.map((marker) => marker.name));
  fill(byId("signal"), ["as scanned", "harmonized"]);
  for (const id of ["marker", "signal", "logarithmic"]) byId(id).addEventListener("change", drawMarker);
  drawMarker();
}
if (data.lesions) {
  fill(byId("lesion-group"), data.lesions.groups.map((group) => group.name));
  const stops = data.lesions.colours.map((channels) => `rgb(${channels})`);
  byId("lesion-scale").style.background = `linear-gradient(to right, ${stops})`;
  byId("lesion-slider").value = data.lesions.groups[0].frames.length >> 1;
  for (const id of ["lesion-group", "lesion-slider"]) byId(id).addEventListener("input", drawLesions);
  drawLesions();
}
for (const figure of document.querySelectorAll("[data-chart]")) {
  const views = data.charts[figure.dataset.chart], select = figure.querySelector("select");
  const redraw = () => drawView(figure.querySelector(".plot"), views[select.value]);
  fill(select, views.map((view) => view.name));
  select.addEventListener("change", redraw);
  redraw();
}
