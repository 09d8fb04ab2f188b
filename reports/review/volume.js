// Loading a session's volumes, which stacks.py packed, and cutting slices from them.

const KEPT_SESSIONS = 8;
const loaded = new Map();  // promises by session, the one used last at the end
const arrived = new Map();
const fileOf = (session, name) => `${study.folder}/${encodeURIComponent(session.name)}/${name}?${session.stamp}`;

function volumesArrived(stamp, content) {
  arrived.set(stamp, content);
}

function loadVolumes(session) {
  const promise = loaded.get(session) ?? fetchVolumes(session);
  loaded.delete(session);
  loaded.set(session, promise);
  if (loaded.size > KEPT_SESSIONS) loaded.delete(loaded.keys().next().value);
  return promise;
}

async function fetchVolumes(session) {
  const script = Object.assign(document.createElement("script"), {src: fileOf(session, "volumes.js")});
  await new Promise(resolve => {
    script.onload = script.onerror = resolve;
    document.head.append(script);
  });
  script.remove();
  const content = arrived.get(session.stamp);
  arrived.delete(session.stamp);
  if (!content) {
    loaded.delete(session);
    throw new Error(`The pictures of ${session.name} are missing or newer than this page. ` +
      `Reload it, and keep the folder ${study.folder} beside it.`);
  }
  const [flair, fa] = await Promise.all([content.flair, content.fa].map(stack => stack && unpack(stack)));
  return {flair, fa, checks: content.checks};
}

function fromBase64(text) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return new Blob([bytes]);
}

async function unpackLabels({deflate, bytes}) {
  const stream = fromBase64(deflate).stream().pipeThrough(new DecompressionStream("deflate"));
  return new ({1: Uint8Array, 2: Uint16Array, 4: Uint32Array}[bytes])(await new Response(stream).arrayBuffer());
}

async function unpackSlices({webp, tile: [width, height], shape: [nx, ny, nz], colour}) {
  const sheet = await createImageBitmap(fromBase64(webp));
  const context = new OffscreenCanvas(sheet.width, height).getContext("2d", {willReadFrequently: true});
  const columns = sheet.width / width, channels = Array.from({length: colour ? 3 : 1}, () => new Uint8Array(nx * ny * nz));
  let pixels;
  for (let z = 0; z < nz; z++) {
    if (z % columns === 0) {
      context.drawImage(sheet, 0, -z / columns * height);
      pixels = context.getImageData(0, 0, sheet.width, height).data;
    }
    channels.forEach((values, channel) => {
      for (let y = 0, to = z * nx * ny; y < ny; y++) {
        let from = 4 * (y * context.canvas.width + z % columns * width) + channel;
        for (let x = 0; x < nx; x++, from += 4) values[to++] = pixels[from];
      }
    });
  }
  sheet.close();
  return channels;
}

async function unpack(stack) {
  const [channels, outlineBits, labels] = await Promise.all(
    [unpackSlices(stack), unpackLabels(stack.outlineBits), stack.labels && unpackLabels(stack.labels)]);
  const matrix = rows => new DOMMatrix([0, 1, 2, 3].flatMap(column => rows.map(row => row[column])));
  const toStandard = stack.pose && matrix(stack.pose).inverse().multiply(matrix(stack.affine));
  return {...stack, webp: null, channels, outlineBits, labels, toStandard, loads: labels && sliceLoads(labels, stack.shape)};
}

const voxelAt = (at, [nx, ny]) => [at % nx, Math.floor(at / nx) % ny, Math.floor(at / (nx * ny))];
const planeAxes = axis => [0, 1, 2].filter(other => other !== axis);

// For each axis, the lesion voxels in each slice.
function sliceLoads(labels, shape) {
  const loads = shape.map(size => new Uint32Array(size));
  for (let at = 0; at < labels.length; at++) {
    if (labels[at]) voxelAt(at, shape).forEach((index, axis) => loads[axis][index]++);
  }
  return loads;
}

const largestAt = values => values.indexOf(values.reduce((first, second) => Math.max(first, second)));

// The middle of a lesion, in the slice that holds most of it.
function lesionCentre(volume, lesion, axis) {
  const areas = new Uint32Array(volume.shape[axis]), sums = Array.from(areas, () => [0, 0, 0]);
  for (let at = volume.labels.indexOf(lesion); at >= 0; at = volume.labels.indexOf(lesion, at + 1)) {
    const voxel = voxelAt(at, volume.shape);
    areas[voxel[axis]]++;
    voxel.forEach((index, along) => sums[voxel[axis]][along] += index);
  }
  const slice = largestAt(areas);
  return sums[slice].map(sum => Math.round(sum / areas[slice]));
}

// A slice of `grid`, top row first, with the values of `volume`: the same one, or another visit's.
function cutSlice(volume, grid, axis, index, [low, high]) {
  const [across, up] = planeAxes(axis), width = grid.shape[across], height = grid.shape[up];
  const map = volume === grid ? new DOMMatrix() : volume.toStandard.inverse().multiply(grid.toStandard);
  const place = (column, row) => {
    const voxel = [];
    voxel[across] = column, voxel[up] = height - 1 - row, voxel[axis] = index;
    return map.transformPoint(new DOMPoint(...voxel));
  };
  const start = place(0, 0), next = place(1, 0), [nx, ny, nz] = volume.shape, gain = 255 / (high - low);
  const picture = new ImageData(width, height), pixels = picture.data;
  const labels = new Uint32Array(width * height), bits = new Uint8Array(width * height);
  for (let row = 0, to = 0; row < height; row++) {
    let {x, y, z} = place(0, row);
    const dx = next.x - start.x, dy = next.y - start.y, dz = next.z - start.z;
    for (let column = 0; column < width; column++, to++, x += dx, y += dy, z += dz) {
      pixels[4 * to + 3] = 255;
      if (x < -0.5 || y < -0.5 || z < -0.5 || x >= nx - 0.5 || y >= ny - 0.5 || z >= nz - 0.5) continue;
      const nearest = Math.round(x) + nx * (Math.round(y) + ny * Math.round(z));
      if (volume.labels) labels[to] = volume.labels[nearest];
      bits[to] = volume.outlineBits[nearest];
      const grey = volume === grid ? volume.channels[0][nearest] : trilinear(volume.channels[0], nx, ny, nz, x, y, z);
      for (let channel = 0; channel < 3; channel++) {
        pixels[4 * to + channel] = ((volume.colour ? volume.channels[channel][nearest] : grey) - low) * gain;
      }
    }
  }
  return {picture, labels, bits, width, height};
}

function trilinear(values, nx, ny, nz, x, y, z) {
  const i = Math.max(Math.min(Math.floor(x), nx - 2), 0), u = Math.max(Math.min(x - i, 1), 0);
  const j = Math.max(Math.min(Math.floor(y), ny - 2), 0), v = Math.max(Math.min(y - j, 1), 0);
  const k = Math.max(Math.min(Math.floor(z), nz - 2), 0), w = Math.max(Math.min(z - k, 1), 0);
  const line = at => values[at] + u * (values[at + 1] - values[at]);
  const plane = at => (1 - v) * line(at) + v * line(at + nx);
  const corner = i + nx * (j + ny * k);
  return (1 - w) * plane(corner) + w * plane(corner + nx * ny);
}
