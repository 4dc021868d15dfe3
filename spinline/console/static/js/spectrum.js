// A relaxation spectrum: a curve for one axis, else a map of the first two with their sums.

import { table } from "./dom.js";
import { axes, cells, colour, largest, line, linear, logarithmic, shadeOf, write } from "./drawing.js";
import { number, percent, withUnit } from "./format.js";

const SUMS = 26; // Pixels for the curves beside the map.

export function spectrumTable({ names, units, peaks, means }) {
  const values = (row) => row.map((value) => number(value, 3));
  const rows = peaks.map((peak, i) => [i + 1, ...values(peak.geometric_mean), percent(peak.fraction, 1)]);
  const heads = ["Peak", ...names.map((name, i) => withUnit(name, units[i])), "Fraction"];
  return table(heads, [...rows, ["Geometric mean", ...values(means), ""]]);
}

export function paintSpectrum(pen, box, spectrum, colours) {
  const labels = spectrum.names.map((name, i) => withUnit(name, spectrum.units[i]));
  if (spectrum.grids.length > 1) return paintMap(pen, box, spectrum, labels, colours);
  const { grids: [grid], fractions, peaks } = spectrum;
  const up = linear(0, 1.15 * largest(fractions), 4);
  const at = axes(pen, box, cellScale(grid), up, [labels[0], "Fraction in each cell"]);
  line(pen, grid.map((value, i) => at(value, fractions[i])), "accent", 1.5);
  peaks.forEach(({ summit: [place] }, i) => mark(pen, at(place, fractions[grid.indexOf(place)]), i));
}

function paintMap(pen, frame, { grids: [ups, acrosses], fractions, peaks }, labels, colours) {
  const box = { ...frame, y: frame.y + SUMS, width: frame.width - SUMS, height: frame.height - SUMS };
  const [rows, columns] = [ups.length, acrosses.length];
  const [plane, rowSums, columnSums] = [rows * columns, rows, columns].map((n) => new Float64Array(n));
  fractions.forEach((share, i) => {
    const cell = Math.floor(i / (fractions.length / plane.length));
    plane[cell] += share;
    rowSums[Math.floor(cell / columns)] += share;
    columnSums[cell % columns] += share;
  });
  const top = largest(plane);
  const value = (i) => plane[(rows - 1 - Math.floor(i / columns)) * columns + (i % columns)];
  cells(pen, box, columns, rows, (i) => shadeOf(colours, Math.sqrt(value(i) / top)), true);
  const at = axes(pen, box, cellScale(acrosses), cellScale(ups), [labels[1], labels[0]]);
  const heights = (sums) => [...sums].map((sum) => 4 + ((SUMS - 4) * sum) / largest(sums));
  line(pen, heights(columnSums).map((h, i) => [at(acrosses[i], 1)[0], box.y - h]), "accent", 1.25);
  line(pen, heights(rowSums).map((h, i) => [box.x + box.width + h, at(1, ups[i])[1]]), "accent", 1.25);
  peaks.forEach(({ geometric_mean: [up, across] }, i) => mark(pen, at(across, up), i));
}

/** From the outer edge of the first cell to that of the last. */
function cellScale(grid) {
  const half = Math.sqrt(grid[1] / grid[0]);
  return logarithmic(grid[0] / half, grid.at(-1) * half);
}

function mark(pen, [x, y], index) {
  Object.assign(pen, { strokeStyle: colour("well"), lineWidth: 3, textAlign: "center" });
  pen.strokeText(index + 1, x + 12, y + 12);
  write(pen, index + 1, x + 12, y + 12, "center", "text");
}
