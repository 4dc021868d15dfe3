// Which (τ1, τ2) and (ky, kz, bin) have been measured. A lighter cell has more readouts.

import { $, fill } from "./dom.js";
import { cells, largest, line, surface, write, writeUpright } from "./drawing.js";
import { count, percent } from "./format.js";

const EMPTY = [31, 41, 52];
const FEWEST = [36, 100, 120];
const MOST = [112, 200, 218];
const GAP = 5;
const RULED = 4; // Pixels from which cells are drawn apart.

let panels = [];
let expected = 0; // Readouts in the whole scan, so that cells brighten as it goes on.

const repaint = surface($("coverage"), (pen, width, height) => {
  if (!panels.length) write(pen, "No readouts of k-space", width / 2, height / 2 - 10);
  const isSecondTiled = panels[1]?.shape.length === 3;
  const edges = panels.length > 1 ? [0, width * (isSecondTiled ? 0.33 : 0.5), width - 2] : [0, width - 2];
  panels.forEach((panel, i) => {
    const box = { x: edges[i] + 28, y: 2, width: edges[i + 1] - edges[i] - 38, height: height - 28 };
    paintPanel(pen, box, panel);
  });
});

export function showCoverage(scan) {
  [panels, expected] = [scan.coverage, scan.expected ?? 0];
  const shares = panels.map(({ axes, filled }) => `${percent(filled)} of (${axes.join(", ")})`);
  fill($("measured"), shares.join(" · "));
  $("coverage").ariaLabel = `Coverage: ${shares.join(", ") || "none"}`;
  repaint();
}

function paintPanel(pen, box, { axes, sizes, shape, counts }) {
  const [tiles, rows, columns] = [1, 1, ...shape].slice(-3);
  const most = Math.max(largest(counts), (1.5 * expected) / counts.length);
  const across = tiles > 1 ? Math.ceil(Math.sqrt(tiles / 2)) : 1;
  const down = Math.ceil(tiles / across);
  const width = (box.width + GAP) / across - GAP;
  const height = (box.height + GAP) / down - GAP;
  for (let tile = 0; tile < tiles; tile++) {
    const x = box.x + (tile % across) * (width + GAP);
    const y = box.y + Math.floor(tile / across) * (height + GAP);
    const start = (row) => (tile * rows + rows - 1 - row) * columns;
    const shade = (index) => tint(counts[start(Math.floor(index / columns)) + (index % columns)], most);
    cells(pen, { x, y, width, height }, columns, rows, shade);
    if (Math.min(width / columns, height / rows) >= RULED && tiles < 2) rule(pen, { x, y, width, height }, columns, rows);
  }
  const [last, middle, first] = axes.map((name, i) => `${name} (${count(sizes[i])})`).reverse();
  const caption = first ? `${last}, a tile for each ${first}` : last;
  write(pen, caption, box.x + box.width / 2, box.y + box.height + 13);
  if (middle) writeUpright(pen, middle, box.x - 11, box.y + box.height / 2);
}

function rule(pen, { x, y, width, height }, columns, rows) {
  const places = (start, length, parts) =>
    Array.from({ length: parts - 1 }, (_, i) => Math.round(start + (length * (i + 1)) / parts) - 0.5);
  for (const at of places(x, width, columns)) line(pen, [[at, y], [at, y + height]], "panel");
  for (const at of places(y, height, rows)) line(pen, [[x, at], [x + width, at]], "panel");
}

function tint(readouts, most) {
  const share = most > 1 ? (readouts - 1) / (most - 1) : 0.5;
  return readouts ? FEWEST.map((low, i) => low + share * (MOST[i] - low)) : EMPTY;
}
