// What every canvas needs: sharp pixels, the page's colours, scales, axes and colour bars.

import { clamp } from "./dom.js";
import { number } from "./format.js";

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`);

/** Returns a function that repaints the canvas with `paint(pen, width, height)`, as resizing does. */
export function surface(canvas, paint) {
  const repaint = () => {
    const { clientWidth: width, clientHeight: height } = canvas;
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `11px ${style.fontFamily}`;
    pen.textBaseline = "middle";
    if (width && height) paint(pen, width, height);
  };
  new ResizeObserver(repaint).observe(canvas);
  return repaint;
}

export function write(pen, text, x, y, align = "center", tone = "muted") {
  Object.assign(pen, { textAlign: align, fillStyle: colour(tone) });
  pen.fillText(text, x, y);
}

export function writeUpright(pen, text, x, y) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(-Math.PI / 2);
  write(pen, text, 0, 0);
  pen.restore();
}

export function line(pen, points, tone, width = 1) {
  Object.assign(pen, { strokeStyle: colour(tone), lineWidth: width, lineJoin: "round" });
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

/** Paints columns × rows cells into `box`; `shade(index)` is a cell's [r, g, b], row 0 on top. */
export function cells(pen, box, columns, rows, shade, smooth = false) {
  const picture = new ImageData(columns, rows);
  const { data } = picture;
  for (let index = 0, at = 0; index < columns * rows; index++, at += 4) {
    [data[at], data[at + 1], data[at + 2]] = shade(index);
    data[at + 3] = 255;
  }
  const sheet = new OffscreenCanvas(columns, rows);
  sheet.getContext("2d").putImageData(picture, 0, 0);
  pen.imageSmoothingEnabled = smooth || Math.min(box.width / columns, box.height / rows) < 1;
  pen.drawImage(sheet, box.x, box.y, box.width, box.height);
}

export const shadeOf = (colours, share) => colours[clamp(Math.floor(256 * share) || 0, 0, 255)];

/** `share(value)` runs from 0 at `low` to 1 at `high`; `ticks` are round values between them. */
export function linear(low, high, most = 6) {
  const span = high - low || 1;
  const power = 10 ** Math.floor(Math.log10(span / most));
  const step = power * [1, 2, 5, 10].find((factor) => span / (factor * power) <= most + 1e-9);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  const ticks = Array.from({ length }, (_, i) => (first + i) * step);
  return { ticks, share: (value) => (value - low) / span };
}

export function logarithmic(low, high) {
  const decades = Math.log10(high / low);
  const factors = decades > 3.5 ? [1] : decades > 1.5 ? [1, 3] : [1, 2, 5];
  const ticks = [];
  for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high); power++) {
    ticks.push(...factors.map((factor) => factor * 10 ** power));
  }
  return {
    ticks: ticks.filter((tick) => low <= tick && tick <= high),
    share: (value) => Math.log10(value / low) / decades,
  };
}

/** Draws a grid and labels around `box`, and returns the map from values to the canvas. */
export function axes(pen, box, across, up, [acrossLabel, upLabel]) {
  const [right, bottom] = [box.x + box.width, box.y + box.height];
  const x = (value) => box.x + box.width * across.share(value);
  const y = (value) => bottom - box.height * up.share(value);
  const rule = (from, to) => {
    pen.globalAlpha = 0.12;
    line(pen, [from, to], "text");
    pen.globalAlpha = 1;
  };
  for (const tick of across.ticks) {
    rule([x(tick), box.y], [x(tick), bottom]);
    write(pen, number(tick), x(tick), bottom + 11);
  }
  for (const tick of up.ticks) {
    rule([box.x, y(tick)], [right, y(tick)]);
    write(pen, number(tick), box.x - 6, y(tick), "right");
  }
  write(pen, acrossLabel, box.x + box.width / 2, bottom + 26);
  writeUpright(pen, upLabel, box.x - 46, box.y + box.height / 2);
  return (a, b) => [x(a), y(b)];
}

export function colourBar(pen, box, colours, scale, label) {
  cells(pen, box, 1, 256, (index) => colours[255 - index], true);
  pen.strokeStyle = colour("edge");
  pen.lineWidth = 1;
  pen.strokeRect(box.x - 0.5, box.y - 0.5, box.width + 1, box.height + 1);
  const right = box.x + box.width;
  for (const tick of scale.ticks) {
    const y = box.y + box.height * (1 - scale.share(tick));
    line(pen, [[right, y], [right + 4, y]], "muted");
    write(pen, number(tick), right + 7, y, "left");
  }
  write(pen, label, box.x, box.y - 15, "left", "text");
}

export const largest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
export const smallest = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
