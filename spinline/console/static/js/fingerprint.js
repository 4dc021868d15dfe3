// A measured signal against its entry in the dictionary.

import { table } from "./dom.js";
import { axes, largest, line, linear, smallest, write } from "./drawing.js";
import { number, quantity, withUnit } from "./format.js";

export function fingerprintTable({ names, units, values, entry, quality, voxels }) {
  const heads = names.map((name, i) => withUnit(quantity(name), units[i]));
  const row = (label, cells, last) => [label, ...cells.map((value) => number(value)), last];
  return table(
    [voxels > 1 ? "Median" : "", ...heads, "Quality"],
    [row("Match", values, quality.toFixed(4)), row("Nearest entry", entry, "")],
  );
}

export function paintFingerprint(pen, frame, { measured, matched, part }) {
  const box = { ...frame, y: frame.y + 20, height: frame.height - 20 };
  const both = [0, ...measured, ...matched];
  const up = linear(1.05 * smallest(both), 1.05 * largest(both), 5);
  const at = axes(pen, box, linear(0, measured.length - 1), up, ["Frame", `${quantity(part)} (a.u.)`]);
  const curves = [["Measured", measured, "accent", []], ["Matched entry", matched, "warning", [4, 4]]];
  curves.forEach(([label, values, tone, dashes], i) => {
    pen.setLineDash(dashes);
    line(pen, values.map((value, index) => at(index, value)), tone, 1.75);
    const [x, y] = [box.x + 100 * i, frame.y + 5];
    line(pen, [[x, y], [x + 20, y]], tone, 1.75);
    write(pen, label, x + 26, y, "left", "text");
  });
}
