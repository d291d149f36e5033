// The merged map, drawn point by point into an image with a depth buffer: it needs no WebGL.
"use strict";

const canvas = document.getElementById("map");
const context = canvas.getContext("2d");
// Angles in radians; zoom 1 fits the data's bounding sphere across the canvas; x and y in pixels.
const view = { yaw: -0.5, pitch: 0.75, zoom: 1.15, x: 0, y: 0 };
if ("fromAbove" in canvas.dataset) Object.assign(view, { yaw: 0, pitch: Math.PI / 2, zoom: 0.8 });
const CUBE = 32767; // half the edge of the cube that the int16 coordinates span
const TURN_PER_PIXEL = 0.008;
const RAMP = [[52, 84, 168], [38, 150, 190], [72, 200, 140], [214, 226, 74], [255, 246, 200]];

function decode(text) {
  return new Int16Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

// One RGBA pixel for each point, from blue for the lowest to yellow for the highest.
function coloursByHeight(points) {
  const heights = points.filter((_, index) => index % 3 === 2);
  const sorted = heights.slice().sort();
  const [low, high] = [0.02, 0.98].map((share) => sorted[Math.floor(share * sorted.length)]);
  const bytes = new Uint8Array(4 * heights.length).fill(255);
  heights.forEach((height, point) => {
    const share = high > low ? (height - low) / (high - low) : 0.5;
    const at = Math.min(Math.max(share, 0), 0.999) * (RAMP.length - 1);
    const [from, to] = RAMP.slice(Math.floor(at));
    for (let c = 0; c < 3; c++) bytes[4 * point + c] = from[c] + (at % 1) * (to[c] - from[c]);
  });
  return new Uint32Array(bytes.buffer);
}

const points = decode(canvas.dataset.points);
const path = decode(canvas.dataset.path);
// Where the path is broken; labelled places; and the metres from the cube's middle to its faces.
const gaps = new Set(JSON.parse(canvas.dataset.gaps));
const marks = JSON.parse(canvas.dataset.marks);
const radius = Number(canvas.dataset.radius);
const MARK_COLOURS = { start: "#ffffff", fix: "#56d364", loss: "#ffb224" };
const colours = coloursByHeight(points);

// Calls visit(index, column, row, nearness) for each point, in a parallel projection with z up.
function project(positions, visit) {
  const ratio = window.devicePixelRatio;
  const scale = (view.zoom * canvas.width) / (2 * CUBE);
  const [left, top] = [canvas.width / 2 + ratio * view.x, canvas.height / 2 + ratio * view.y];
  const [cosYaw, sinYaw] = [Math.cos(view.yaw), Math.sin(view.yaw)];
  const [cosPitch, sinPitch] = [Math.cos(view.pitch), Math.sin(view.pitch)];
  for (let i = 0; i < positions.length; i += 3) {
    const right = cosYaw * positions[i] - sinYaw * positions[i + 1];
    const ahead = sinYaw * positions[i] + cosYaw * positions[i + 1];
    const up = sinPitch * ahead + cosPitch * positions[i + 2];
    const nearness = sinPitch * positions[i + 2] - cosPitch * ahead;
    visit(i / 3, Math.round(left + scale * right), Math.round(top - scale * up), nearness);
  }
}

function draw() {
  const ratio = window.devicePixelRatio;
  const width = (canvas.width = Math.max(1, Math.round(ratio * canvas.clientWidth)));
  const height = (canvas.height = Math.max(1, Math.round(ratio * canvas.clientHeight)));
  const image = context.createImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const nearest = new Float32Array(pixels.length).fill(-Infinity);
  const size = Math.round(ratio * (view.zoom > 3 || colours.length < 20000 ? 2 : 1));
  project(points, (index, column, row, nearness) => {
    if (column < 0 || row < 0 || column > width - size || row > height - size) return;
    for (let k = 0; k < size * size; k++) {
      const pixel = (row + Math.floor(k / size)) * width + column + (k % size);
      if (nearness <= nearest[pixel]) continue;
      nearest[pixel] = nearness;
      pixels[pixel] = colours[index];
    }
  });
  context.putImageData(image, 0, 0);
  Object.assign(context, { strokeStyle: "#ff5a4f", lineWidth: 2.5 * ratio, lineJoin: "round" });
  project(path, (index, column, row) => context[gaps.has(index) ? "moveTo" : "lineTo"](column, row));
  context.stroke();
  Object.assign(context, { font: `${13 * ratio}px system-ui, sans-serif`, strokeStyle: "#0e1420" });
  drawMarks(ratio);
  drawScaleBar(ratio);
}

// Text with a dark edge, which keeps it legible on points of any colour.
function label(text, column, row) {
  context.strokeText(text, column, row);
  context.fillText(text, column, row);
}

// A label that would cover an earlier one goes a line higher, or is left out.
function drawMarks(ratio) {
  const [line, taken] = [16 * ratio, []];
  project(marks.flatMap((mark) => mark.at), (index, column, row) => {
    const { kind, text } = marks[index];
    context.fillStyle = MARK_COLOURS[kind];
    context.beginPath();
    context.arc(column, row, 5 * ratio, 0, 2 * Math.PI);
    context.fill();
    context.stroke();
    const width = context.measureText(text).width;
    const left = Math.min(column + 8 * ratio, canvas.width - width);
    const covers = (y) => taken.some(([x0, x1, y0]) => left < x1 && x0 < left + width && Math.abs(y - y0) < line);
    const free = [row - 6 * ratio, row - 6 * ratio - line].find((y) => !covers(y));
    if (free === undefined || column < 0 || column > canvas.width) return;
    taken.push([left, left + width, free]);
    label(text, left, free);
  });
}

// The longest of 1, 2 or 5 times a power of ten within a quarter of the width. The projection is
// parallel, so it holds at every depth.
function drawScaleBar(ratio) {
  const pixelsPerMetre = (view.zoom * canvas.width) / (2 * radius);
  const most = canvas.width / 4 / pixelsPerMetre;
  const power = 10 ** Math.floor(Math.log10(most));
  const metres = Number((power * ([5, 2].find((k) => k * power <= most) ?? 1)).toPrecision(1));
  const [left, bottom] = [14 * ratio, canvas.height - 14 * ratio];
  context.fillStyle = "#ffffff";
  context.fillRect(left, bottom, metres * pixelsPerMetre, 3 * ratio);
  label(`${metres} m`, left, bottom - 6 * ratio);
}

function turn(across, down) {
  view.yaw += TURN_PER_PIXEL * across;
  view.pitch = Math.min(Math.max(view.pitch + TURN_PER_PIXEL * down, -Math.PI / 2), Math.PI / 2);
}

function zoom(factor) {
  for (const key of ["zoom", "x", "y"]) view[key] *= factor;
}

let pointer = null;
canvas.addEventListener("pointerdown", (event) => {
  pointer = event;
  canvas.focus({ preventScroll: true });
});
window.addEventListener("pointerup", () => (pointer = null));
window.addEventListener("pointermove", (event) => {
  if (!pointer) return;
  const [across, down] = [event.clientX - pointer.clientX, event.clientY - pointer.clientY];
  pointer = event;
  if (event.shiftKey) Object.assign(view, { x: view.x + across, y: view.y + down });
  else turn(across, down);
  draw();
});
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.15 : 1 / 1.15);
  draw();
});
canvas.addEventListener("keydown", (event) => {
  const steps = { ArrowLeft: [-15, 0], ArrowRight: [15, 0], ArrowUp: [0, -15], ArrowDown: [0, 15] };
  const factors = { "+": 1.15, "-": 1 / 1.15 };
  if (event.key in steps) turn(...steps[event.key]);
  else if (event.key in factors) zoom(factors[event.key]);
  else return;
  event.preventDefault();
  draw();
});
window.addEventListener("resize", draw);
draw();
