// Numbers, times and states in words.

export const count = (value) => value.toLocaleString("en");
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (share, digits = 0) => `${(100 * share).toFixed(digits)} %`;
export const unit = (units) => (units === "1" ? "" : units);
export const withUnit = (name, units) => (unit(units) ? `${name} (${units})` : name);

export function quantity(name) {
  const words = name.replaceAll("_", " ");
  return words.charAt(0).toUpperCase() + words.slice(1);
}

export function number(value, digits = 4) {
  const size = Math.abs(value);
  if (size && (size < 1e-3 || size >= 1e6)) {
    return Number(value.toPrecision(digits - 1)).toExponential().replace("e+", "e");
  }
  return String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
}

export function bytes(size) {
  const power = Math.min(Math.floor(Math.log10(Math.max(size, 1)) / 3), 4);
  return `${number(size / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.round(1000 * seconds)} ms`;
  if (seconds < 59.95) return `${seconds.toFixed(1)} s`;
  const whole = Math.round(seconds);
  return `${Math.floor(whole / 60)} min ${whole % 60} s`;
}

export function moment(iso) {
  if (!iso) return "";
  const date = new Date(iso);
  const isToday = date.toDateString() === new Date().toDateString();
  const day = isToday ? "" : `${date.toLocaleDateString([], { dateStyle: "medium" })}, `;
  return day + date.toLocaleTimeString([], { hourCycle: "h23" });
}

/** Returns the word for a scan's state, and its tone. */
export function state(scan) {
  const known = {
    running: [scan.received_all ? "Solving" : "Acquiring", "live"],
    done: ["Done", scan.warnings.length ? "warning" : "good"],
    failed: ["Failed", "bad"],
    cancelled: ["Stopped", "plain"],
    interrupted: ["Interrupted", "warning"],
  };
  return known[scan.state] ?? [scan.state, "plain"];
}

export const joined = (...parts) => parts.filter(Boolean).join(" · ");
