// Drawing slices: a pane for this visit, and one for each other, cut in the same place.

const $ = id => document.getElementById(id);
const LESION_COLOURS = {kept: "#ff4040", false_lesions: "#4d9fff", infarcts: "#ffd400"};
const PLANES = [["Sagittal", "P", "A"], ["Coronal", "L", "R"], ["Axial", "L", "R"]];

const viewer = {
  visits: [],  // {session, volume}, the one being rated first
  axis: 2,
  cursor: [0, 0, 0],  // a voxel: the slice, and the middle of a zoomed view
  zoom: 1,
  level: 0,  // the window, against the volume's own; it carries over to the next session
  width: 1,
  lesion: 0,  // the chosen one's number
  blinked: 0,  // which visit the first pane shows

  get volume() {
    return this.visits[0]?.volume;
  },

  open(visits) {
    Object.assign(this, {visits, zoom: 1, lesion: 0, blinked: 0});
    if (this.volume) {
      const load = this.volume.loads?.[this.axis = this.volume.axis];
      this.cursor = this.volume.shape.map(size => size >> 1);
      if (load?.some(Boolean)) this.cursor[this.axis] = largestAt(load);
    }
    this.draw();
  },

  move(axis, steps) {
    this.cursor[axis] = Math.max(Math.min(this.cursor[axis] + steps, this.volume.shape[axis] - 1), 0);
  },

  moveMm(axis, mm) {
    this.move(axis, Math.sign(mm) * Math.max(Math.round(Math.abs(mm) / this.volume.spacing[axis]), 1));
  },

  choose(lesion) {
    this.lesion = lesion, this.blinked = 0;
    this.cursor = lesionCentre(this.volume, lesion, this.axis);
  },

  // Where a pane of this size puts the slice's top left corner, and a voxel's size there.
  layout(width, height) {
    const {shape, spacing} = this.volume, axes = planeAxes(this.axis), room = [width, height];
    const scale = this.zoom * Math.min(...axes.map((axis, at) => room[at] / (shape[axis] * spacing[axis])));
    const [dx, dy] = axes.map(axis => scale * spacing[axis]);
    const [x, y] = axes.map(axis => this.zoom > 1 ? this.cursor[axis] + 0.5 : shape[axis] / 2);
    return {left: width / 2 - x * dx, top: height / 2 - (shape[axes[1]] - y) * dy, dx, dy};
  },

  voxelUnder(event) {
    const box = $("panes").firstChild.getBoundingClientRect(), {left, top, dx, dy} = this.layout(box.width, box.height);
    const [across, up] = planeAxes(this.axis), voxel = [...this.cursor];
    voxel[across] = Math.floor((event.clientX - box.left - left) / dx);
    voxel[up] = this.volume.shape[up] - 1 - Math.floor((event.clientY - box.top - top) / dy);
    return voxel.every((index, axis) => index >= 0 && index < this.volume.shape[axis]) ? voxel : null;
  },

  // The nearest lesion within 2 mm in the slice, since a speck is hard to hit.
  lesionNear(voxel) {
    const {shape, spacing, labels} = this.volume, [across, up] = planeAxes(this.axis), other = [...voxel];
    const [wide, tall] = [across, up].map(axis => Math.floor(2 / spacing[axis]));
    let found = 0, least = Infinity;
    for (let i = -wide; i <= wide; i++) {
      for (let j = -tall; j <= tall; j++) {
        other[across] = voxel[across] + i, other[up] = voxel[up] + j;
        const inside = other.every((index, axis) => index >= 0 && index < shape[axis]);
        const lesion = inside && labels[other[0] + shape[0] * (other[1] + shape[1] * other[2])];
        const distance = Math.hypot(i * spacing[across], j * spacing[up]);
        if (lesion && distance < least) found = lesion, least = distance;
      }
    }
    return found;
  },

  draw() {
    const panes = $("panes");
    const shown = !this.volume ? [] : preferences.visits && !this.blinked ? this.visits : [this.visits[this.blinked]];
    while (panes.children.length > shown.length) panes.lastChild.remove();
    while (panes.children.length < shown.length) panes.append(document.createElement("canvas"));
    panes.style.gridTemplateColumns = `repeat(${Math.ceil(Math.sqrt(shown.length))}, minmax(0, 1fr))`;
    $("position").textContent = !this.volume ? "" :
      `${PLANES[this.axis][0]} slice ${this.cursor[this.axis] + 1} of ${this.volume.shape[this.axis]}`;
    shown.forEach((visit, at) => this.drawPane(panes.children[at], visit));
    this.drawStrip();
  },

  drawPane(canvas, {session, volume}) {
    const [low, high] = volume.window, middle = (low + high) / 2 + this.level * (high - low);
    const reach = this.width * (high - low) / 2, own = volume === this.volume;
    const slice = cutSlice(volume, this.volume, this.axis, this.cursor[this.axis], [middle - reach, middle + reach]);
    const context = cleared(canvas), {left, top, dx, dy} = this.layout(canvas.clientWidth, canvas.clientHeight);
    const small = new OffscreenCanvas(slice.width, slice.height);
    small.getContext("2d").putImageData(slice.picture, 0, 0);
    context.drawImage(small, left, top, slice.width * dx, slice.height * dy);
    const stroke = (inside, colour, width) => {
      const path = new Path2D();
      path.addPath(voxelEdges(inside, slice.width, slice.height), new DOMMatrix([dx, 0, 0, dy, left, top]));
      Object.assign(context, {strokeStyle: colour, lineWidth: width, lineCap: "square"}).stroke(path);
    };
    volume.outlines.forEach(({name, colour}, bit) => {
      if (name === "brain" ? preferences.brain : preferences.outline) stroke(at => slice.bits[at] >> bit & 1, colour, 1);
    });
    if (volume.labels && preferences.outline) {
      const marks = lesionMarks(session, volume);
      if (own && this.lesion) stroke(at => slice.labels[at] === this.lesion, "#fff", 4);
      for (const mark of new Set(marks.slice(1))) {
        stroke(at => marks[slice.labels[at]] === mark, LESION_COLOURS[mark], mark === "kept" ? 1.2 : 2);
      }
    }
    const [, first, last] = PLANES[this.axis], {clientWidth: width, clientHeight: height} = canvas;
    Object.assign(context, {font: "14px system-ui, sans-serif", fillStyle: "#e4e9ee", shadowColor: "#000", shadowBlur: 3});
    context.fillText(first, 6, height / 2);
    context.fillText(last, width - 16, height / 2);
    if (this.visits.length > 1) context.fillText(`${session.session}${own ? ", being rated" : ", aligned"}`, 6, 18);
    volume.outlines.filter(({name}) => name !== "brain").forEach(({name, colour}, line) => {
      Object.assign(context, {fillStyle: colour}).fillText(name, 6, height - 8 - 18 * line);
    });
  },

  drawStrip() {
    const context = cleared($("strip")), {clientWidth: width, clientHeight: height} = $("strip");
    if (!this.volume) return;
    const step = width / this.volume.shape[this.axis], load = this.volume.loads?.[this.axis] ?? [0];
    const most = load[largestAt(load)] || 1;
    context.fillStyle = "#a83232";
    load.forEach((count, at) => context.fillRect(at * step, height, step, -height * Math.sqrt(count / most)));
    context.fillStyle = "#ffffff90";
    context.fillRect(this.cursor[this.axis] * step, 0, Math.max(step, 2), height);
  },
};

function cleared(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio, canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

// By a lesion's number: the column of the ratings that lists it, or "kept".
function lesionMarks(session, volume) {
  const row = ratings.mine(session, "wmh"), marks = new Map();
  for (const column of ["false_lesions", "infarcts"]) words(row[column]).forEach(name => marks.set(name, column));
  return [null, ...volume.lesions.map(name => marks.get(name) ?? "kept")];
}

// Along the voxels' own edges, so that the outline holds exactly what is measured.
function voxelEdges(inside, width, height) {
  const path = new Path2D();
  const edge = (x, y, right, down) => (path.moveTo(x, y), path.lineTo(x + right, y + down));
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < width; x++, at++) {
      if (!inside(at)) continue;
      if (x === 0 || !inside(at - 1)) edge(x, y, 0, 1);
      if (x === width - 1 || !inside(at + 1)) edge(x + 1, y, 0, 1);
      if (y === 0 || !inside(at - width)) edge(x, y, 1, 0);
      if (y === height - 1 || !inside(at + width)) edge(x, y + 1, 1, 0);
    }
  }
  return path;
}
