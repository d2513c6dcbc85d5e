// The report's viewer. It casts one ray per pixel through the voxels, and needs no WebGL.
"use strict";

const SURFACE = [120, 170, 225];
const SECTION = [245, 160, 75];
const RADIUS = 2; // normals are estimated from the voxels within this distance
const FRAME_MS = 50; // while the cell moves, the resolution adapts to this time per frame

const canvas = document.getElementById("cell");
const sliders = [..."xyz"].map((axis) => document.getElementById(`cut-${axis}`));
const shape = canvas.dataset.shape.split(",").map(Number);
const [nx, ny, nz] = shape;
const coloured = document.getElementById("coloured"); // absent if the cell has no values to show
const palette = coloured && JSON.parse(coloured.dataset.palette);
let levels; // each voxel's place in that palette
const view = { azimuth: 0, elevation: 0 };
let bits; // one bit per voxel, in [x, y, z] order, the highest bit of each byte first
// A cache of 4 bytes per voxel: a normal, and 1 + the number of void voxels nearby, which gives the
// ambient light. A last byte of 0 marks an entry that has not been computed yet.
let shading;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const isSolid = (index) => (bits[index >> 3] >> (7 - (index & 7))) & 1;

async function unpack(base64) {
  const packed = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// The offset of this void voxel's entry in `shading`, which is computed on first use. Normals are
// estimated in the void because inside a thin wall the two sides would cancel.
function shadingAt(x, y, z) {
  const at = 4 * ((x * ny + y) * nz + z);
  if (shading[at + 3]) return at;
  const wrap = (i, n) => (i + RADIUS * n) % n;
  let sx = 0, sy = 0, sz = 0, solids = 0;
  for (let i = -RADIUS; i <= RADIUS; i++) {
    for (let j = -RADIUS; j <= RADIUS; j++) {
      const row = (wrap(x + i, nx) * ny + wrap(y + j, ny)) * nz;
      for (let k = -RADIUS; k <= RADIUS; k++) {
        if (!isSolid(row + wrap(z + k, nz))) continue;
        sx -= i, sy -= j, sz -= k, solids++;
      }
    }
  }
  shading.set([sx, sy, sz, 126 - solids], at);
  return at;
}

function camera() {
  const [sa, ca] = [Math.sin(view.azimuth), Math.cos(view.azimuth)];
  const [se, ce] = [Math.sin(view.elevation), Math.cos(view.elevation)];
  const right = [-sa, ca, 0], up = [-se * ca, -se * sa, ce], back = [ce * ca, ce * sa, se];
  const light = back.map((b, a) => 0.72 * b + 0.6 * up[a] - 0.35 * right[a]);
  const ray = back.map((b) => -b || 1e-9);
  return { right, up, ray, light, width: 1.04 * Math.hypot(...shape) };
}

// Traces the ray through the point `from` across the box [0, cut], and returns whether it hits solid.
// If so, `hit` gets the distance from that point, the voxel, the axis of the face's normal, and the
// shading offset of the void voxel in front of the face, or -1 if the face lies on the box.
function cast(from, ray, cut, hit) {
  let t = -Infinity, end = Infinity, axis = 0;
  for (let a = 0; a < 3; a++) {
    const low = -from[a] / ray[a], high = (cut[a] - from[a]) / ray[a];
    if (Math.min(low, high) > t) (t = Math.min(low, high)), (axis = a);
    end = Math.min(end, Math.max(low, high));
  }
  if (t >= end) return false;
  const entry = (a) => Math.min(cut[a] - 1, Math.max(0, Math.floor(from[a] + t * ray[a])));
  let x = entry(0), y = entry(1), z = entry(2);
  const sx = Math.sign(ray[0]), sy = Math.sign(ray[1]), sz = Math.sign(ray[2]);
  const dx = sx / ray[0], dy = sy / ray[1], dz = sz / ray[2];
  let tx = (x + (sx > 0) - from[0]) / ray[0];
  let ty = (y + (sy > 0) - from[1]) / ray[1];
  let tz = (z + (sz > 0) - from[2]) / ray[2];
  let section = true;
  while (!isSolid((x * ny + y) * nz + z)) {
    section = false;
    if (tx < ty && tx < tz) (t = tx), (tx += dx), (x += sx), (axis = 0);
    else if (ty < tz) (t = ty), (ty += dy), (y += sy), (axis = 1);
    else (t = tz), (tz += dz), (z += sz), (axis = 2);
    if (x < 0 || y < 0 || z < 0 || x >= cut[0] || y >= cut[1] || z >= cut[2]) return false;
  }
  hit.t = t;
  hit.voxel = (x * ny + y) * nz + z;
  hit.axis = axis;
  hit.shading = section ? -1 : shadingAt(x - sx * (axis == 0), y - sy * (axis == 1), z - sz * (axis == 2));
  return true;
}

function brightness(hit, eye, normal) {
  for (let a = 0; a < 3; a++) normal[a] = hit.shading < 0 ? 0 : shading[hit.shading + a];
  normal[hit.axis] -= 6 * Math.sign(eye.ray[hit.axis]);
  const lit = Math.max(0, dot(normal, eye.light) / (Math.sqrt(dot(normal, normal)) || 1));
  if (hit.shading < 0) return 0.62 + 0.44 * lit;
  const open = Math.min(1, 0.4 + shading[hit.shading + 3] / 125);
  return (0.45 + 0.65 * lit) * open * (0.88 - (0.6 * hit.t) / eye.width);
}

function picture(eye, cut, size) {
  const image = new ImageData(size, size);
  const from = new Float64Array(3), normal = new Float64Array(3), hit = { t: 0.5, voxel: 0, axis: 0, shading: 0 };
  const byLevel = coloured?.checked;
  for (let row = 0, at = 0; row < size; row++) {
    for (let column = 0; column < size; column++, at += 4) {
      const u = ((column + 0.5) / size - 0.5) * eye.width, v = (0.5 - (row + 0.5) / size) * eye.width;
      for (let a = 0; a < 3; a++) from[a] = shape[a] / 2 + u * eye.right[a] + v * eye.up[a];
      if (!cast(from, eye.ray, cut, hit)) continue;
      const shade = brightness(hit, eye, normal);
      const colour = byLevel ? palette[levels[hit.voxel]] : hit.shading < 0 ? SECTION : SURFACE;
      for (let c = 0; c < 3; c++) image.data[at + c] = colour[c] * shade;
      image.data[at + 3] = 255;
    }
  }
  const layer = Object.assign(document.createElement("canvas"), { width: size, height: size });
  layer.getContext("2d").putImageData(image, 0, 0);
  return layer;
}

function drawAxes(context, eye) {
  const unit = canvas.width / 560, centre = [44 * unit, canvas.height - 44 * unit];
  Object.assign(context, { font: `${13 * unit}px sans-serif`, textAlign: "center", textBaseline: "middle" });
  context.strokeStyle = context.fillStyle = "#5a6675";
  context.lineWidth = unit;
  [..."xyz"].forEach((name, a) => {
    const tip = (r) => [centre[0] + r * unit * eye.right[a], centre[1] - r * unit * eye.up[a]];
    context.beginPath();
    context.moveTo(...centre);
    context.lineTo(...tip(26));
    context.stroke();
    context.fillText(name, ...tip(36));
  });
}

function draw(size) {
  const eye = camera(), context = canvas.getContext("2d");
  const layer = picture(eye, sliders.map((slider) => slider.valueAsNumber), size);
  context.clearRect(0, 0, canvas.width, canvas.height);
  context.drawImage(layer, 0, 0, canvas.width, canvas.height);
  drawAxes(context, eye);
}

// Draws a low-resolution frame at once, and a full-resolution one when the cell stops moving.
let coarse = 240, frame = 0, rest = 0;
function update() {
  for (const slider of sliders) slider.nextElementSibling.value = `${slider.value} / ${slider.max}`;
  canvas.setAttribute("aria-busy", "true");
  cancelAnimationFrame(frame);
  clearTimeout(rest);
  frame = requestAnimationFrame(() => {
    const began = performance.now();
    draw(coarse);
    const ideal = coarse * Math.sqrt(FRAME_MS / (performance.now() - began + 1));
    coarse = Math.round(Math.min(canvas.width, Math.max(120, (coarse + ideal) / 2)));
    rest = setTimeout(sharpen, 200);
  });
}

function sharpen() {
  cancelAnimationFrame(frame); // a pending low-resolution frame would replace this one
  draw(canvas.width);
  canvas.setAttribute("aria-busy", "false");
}

function rotate(across, down) {
  view.azimuth -= across;
  view.elevation = Math.min(Math.PI / 2, Math.max(-Math.PI / 2, view.elevation + down));
  update();
}

function reset() {
  Object.assign(view, { azimuth: 0.62, elevation: 0.53 });
  sliders.forEach((slider, a) => Object.assign(slider, { max: shape[a], value: shape[a] }));
  update();
}

function listen() {
  let last;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    last = event;
  };
  canvas.onpointermove = (event) => {
    if (!canvas.hasPointerCapture(event.pointerId)) return;
    rotate((event.clientX - last.clientX) / 150, (event.clientY - last.clientY) / 150);
    last = event;
  };
  canvas.onkeydown = (event) => {
    const keys = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
    if (!(event.key in keys)) return;
    event.preventDefault();
    rotate(...keys[event.key].map((step) => 0.15 * step));
  };
  for (const slider of sliders) slider.oninput = update;
  if (coloured) coloured.onchange = update;
  document.getElementById("reset").onclick = reset;
}

unpack(canvas.dataset.voxels).then(async (unpacked) => {
  bits = unpacked;
  levels = coloured && (await unpack(coloured.dataset.levels));
  shading = new Int8Array(4 * nx * ny * nz);
  canvas.width = canvas.height = Math.round(560 * Math.min(1.5, devicePixelRatio));
  document.getElementById("still").hidden = true;
  document.getElementById("viewer").hidden = false;
  listen();
  reset();
  sharpen();
});
