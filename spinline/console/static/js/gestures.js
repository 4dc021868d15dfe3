// The pointer, the keys and the controls of the viewer.

import { $, clamp } from "./dom.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const DRAG_PIXELS = 250; // For one window's width.
const WHEEL_PIXELS = 40; // For one slice.

export function bindGestures(viewer) {
  const stroke = { path: null }; // The voxels of the last click, drag or run of arrows.
  bindPointer(viewer, stroke);
  bindKeys(viewer, stroke);
  const setWindow = () => viewer.setWindow($("level").valueAsNumber, $("window").valueAsNumber);
  $("level").onchange = $("window").onchange = setWindow;
  $("auto").onclick = () => viewer.setWindow();
  for (const axis of ["slice", "frame"]) {
    $(axis).oninput = () => viewer.moveTo(axis, $(axis).valueAsNumber);
  }
}

function adjustWindow(viewer, [low, high], shift, factor) {
  viewer.setWindow((low + high) / 2 + shift * (high - low), (high - low) * factor);
}

function inside({ width, height }, [x, y]) {
  return [clamp(x, 0, width - 1), clamp(y, 0, height - 1)];
}

function bindPointer(viewer, stroke) {
  const canvas = $("image");
  let drag = null;
  let turned = 0;
  const locate = ({ offsetX, offsetY }) => {
    const { box, shown: { series } } = viewer;
    const x = Math.floor(((offsetX - box.x) / box.width) * series.width);
    const y = Math.floor(((offsetY - box.y) / box.height) * series.height);
    const voxel = inside(series, [x, y]);
    return { voxel, isInside: voxel[0] === x && voxel[1] === y };
  };
  const drawing = (event) => {
    const { voxel } = locate(event);
    if (String(voxel) === String(stroke.path.at(-1))) return;
    stroke.path.push(voxel);
    viewer.choose($("shape").value, stroke.path);
  };
  const windowing = (start, window) => (event) => {
    const [right, up] = [event.x - start.x, start.y - event.y].map((by) => by / DRAG_PIXELS);
    adjustWindow(viewer, window, up, 2 ** right);
  };
  canvas.onpointerdown = (event) => {
    if (!viewer.box) return;
    canvas.setPointerCapture(event.pointerId);
    if (event.button || event.altKey) {
      drag = windowing(event, viewer.window);
      return;
    }
    const { voxel, isInside } = locate(event);
    [stroke.path, drag] = isInside ? [[voxel], drawing] : [null, null];
    viewer.choose("box", stroke.path);
  };
  canvas.onpointermove = (event) => {
    if (!viewer.box) return;
    const { voxel, isInside } = locate(event);
    viewer.point(isInside ? voxel : null);
    drag?.(event);
  };
  canvas.onpointerup = canvas.onpointercancel = () => (drag = null);
  canvas.onpointerleave = () => viewer.point(null);
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onwheel = (event) => {
    if (!viewer.shown || event.ctrlKey) return;
    event.preventDefault();
    turned += event.deltaY;
    if (Math.abs(turned) < WHEEL_PIXELS) return;
    viewer.step(-Math.sign(turned));
    turned = 0;
  };
}

function bindKeys(viewer, stroke) {
  const move = ([right, down], isGrowing) => {
    const { series } = viewer.shown;
    const path = viewer.region && stroke.path;
    const [x, y] = path?.at(-1) ?? [(series.width >> 1) - right, (series.height >> 1) - down];
    const voxel = inside(series, [x + right, y + down]);
    stroke.path = isGrowing && path ? [path[0], voxel] : [voxel];
    viewer.choose($("shape").value === "ellipse" ? "ellipse" : "box", stroke.path);
    viewer.point(voxel);
  };
  const adjust = (shift, factor) => () => adjustWindow(viewer, viewer.window, shift, factor);
  const keys = {
    Escape: () => viewer.choose("box", null),
    PageUp: () => viewer.step(1),
    PageDown: () => viewer.step(-1),
    "+": adjust(0, 1.15),
    "=": adjust(0, 1.15),
    "-": adjust(0, 1 / 1.15),
    ".": adjust(0.05, 1),
    ",": adjust(-0.05, 1),
    0: () => viewer.setWindow(),
  };
  $("image").onkeydown = (event) => {
    const action = ARROWS[event.key] ? () => move(ARROWS[event.key], event.shiftKey) : keys[event.key];
    if (!action || !viewer.shown || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };
}
