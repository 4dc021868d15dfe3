// A scan's heading, progress, time in each gadget, and messages.

import { $, el, fill } from "./dom.js";
import * as format from "./format.js";

const NONE = "–";

export function showStatus(scan) {
  showHeading(scan);
  showProgress(scan);
  showGadgets(scan);
  showMessages(scan);
}

function showHeading(scan) {
  const [word, tone] = format.state(scan);
  const source = scan.simulated ? "simulated" : { zmq: "ZeroMQ", mrd: "MRD over TCP" }[scan.transport];
  const chain = scan.chain && `${scan.chain} chain`;
  fill($("title"), scan.title);
  fill($("state"), word);
  $("state").dataset.tone = $("progress").dataset.tone = tone;
  const started = format.moment(scan.started);
  fill($("subtitle"), format.joined(scan.patient, chain, source, scan.rerun && "re-run", started));
  const figures = {
    Readouts: format.count(scan.readouts) + (scan.behind ? "+" : ""),
    Received: format.bytes(scan.received_bytes ?? 0),
    "Data rate": scan.rate === null ? NONE : `${format.bytes(scan.rate)}/s`,
    Elapsed: scan.started ? format.duration((new Date(scan.updated) - new Date(scan.started)) / 1e3) : NONE,
  };
  const figure = ([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value));
  fill($("figures"), ...Object.entries(figures).map(figure));
  const isRunning = scan.state === "running";
  $("stop").hidden = !isRunning;
  $("rerun").disabled = $("download").disabled = isRunning && !scan.received_all;
}

function showProgress(scan) {
  const [text, share] = course(scan);
  fill($("task"), text);
  if (share === null) $("progress").removeAttribute("value");
  else $("progress").value = share;
}

/** Returns what the scan is doing, and the share of that which is done, if it is known. */
function course({ state, received_all, readouts, expected, progress, busy }) {
  if (state === "done") return ["Complete", 1];
  const share = expected ? Math.min(readouts / expected, 1) : null;
  if (!received_all) {
    const part = expected && `${format.percent(share)} of ${format.plural(expected, "readout")}`;
    if (state === "running") return [part || "Receiving readouts", share];
    return [`Ended at ${part || format.plural(readouts, "readout")}`, share ?? 0];
  }
  if (state !== "running") return ["All data received; no result", 1];
  if (progress?.total && progress.done < progress.total) {
    const done = progress.done / progress.total;
    return [`${progress.task}: ${format.percent(done)}`, done];
  }
  return [busy ? `Working in ${busy}` : "Reconstructing", null];
}

function showGadgets({ timings, busy }) {
  const times = Object.values(timings);
  const total = times.reduce((sum, seconds) => sum + seconds, 0);
  const row = ([name, seconds]) =>
    el(
      "li",
      { class: name === busy ? "busy" : "" },
      el("span", {}, name),
      el("progress", { value: seconds, max: Math.max(...times, 0.1), "aria-hidden": true }),
      el("span", {}, format.duration(seconds)),
    );
  fill($("gadgets"), ...Object.entries(timings).map(row));
  fill($("spent"), times.length ? format.duration(total) : "");
}

function showMessages({ state, error, warnings, settings }) {
  const message = (tone, lead, text) => el("li", { "data-tone": tone }, el("b", {}, lead), " ", text);
  const rows = warnings.map((text) => message("warning", "Warning", text));
  if (error || state === "interrupted") {
    const [word, tone] = format.state({ state, warnings });
    const text = error ?? "The server ended in mid-scan. Re-run the scan to use what arrived.";
    rows.unshift(message(tone, word, text));
  }
  if (!rows.length) rows.push(el("li", { class: "none" }, "No warnings or errors."));
  const changed = Object.entries(settings ?? {}).map(([key, value]) => `${key} = ${value}`);
  if (changed.length) rows.push(message("plain", "Settings", changed.join("; ")));
  fill($("messages"), ...rows);
  fill($("warned"), warnings.length ? format.plural(warnings.length, "warning") : "");
}
