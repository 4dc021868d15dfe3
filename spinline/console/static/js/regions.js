// The voxels of a plane that a stroke of the pointer or of the keys encloses.

/** Returns flat indices. `path` is the [x, y] voxels visited, and `shape` box, ellipse or free. */
export function enclosed(shape, path, width) {
  const corners = shape === "free" ? path : [path[0], path.at(-1)];
  const [xs, ys] = [0, 1].map((axis) => corners.map((point) => point[axis]));
  const [left, right, top, bottom] = [xs, ys].flatMap((all) => [Math.min(...all), Math.max(...all)]);
  const offset = (at, low, high) => (2 * at - low - high) / (high - low + 1);
  const isInside = {
    box: () => true,
    ellipse: (x, y) => Math.hypot(offset(x, left, right), offset(y, top, bottom)) <= 1,
    free: (x, y) => isInPolygon(x, y, path),
  }[shape];
  const voxels = new Set(shape === "free" ? path.map(([x, y]) => y * width + x) : []);
  for (let y = top; y <= bottom; y++) {
    for (let x = left; x <= right; x++) if (isInside(x, y)) voxels.add(y * width + x);
  }
  return voxels;
}

/** Yields the edges [x0, y0, x1, y1] between the region and the rest, in voxels. */
export function* outline(voxels, width) {
  for (const index of voxels) {
    const [x, y] = [index % width, Math.floor(index / width)];
    if (!voxels.has(index - width)) yield [x, y, x + 1, y];
    if (!voxels.has(index + width)) yield [x, y + 1, x + 1, y + 1];
    if (x === 0 || !voxels.has(index - 1)) yield [x, y, x, y + 1];
    if (x === width - 1 || !voxels.has(index + 1)) yield [x + 1, y, x + 1, y + 1];
  }
}

function isInPolygon(x, y, corners) {
  let isInside = false;
  corners.forEach(([ax, ay], i) => {
    const [bx, by] = corners.at(i - 1);
    if (ay > y !== by > y && x < ax + ((y - ay) * (bx - ax)) / (by - ay)) isInside = !isInside;
  });
  return isInside;
}
