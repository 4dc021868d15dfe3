// The running and past scans.

import { $, clamp, el, fill } from "./dom.js";
import * as format from "./format.js";

export class ScanList {
  #scans = [];
  #chosen = null;

  constructor(choose) {
    this.choose = choose;
    // Not a click, which is lost if the row is redrawn between press and release.
    $("scans").addEventListener("pointerdown", ({ target }) => {
      const row = target.closest("li");
      if (row) choose(row.id);
    });
    $("scans").addEventListener("keydown", (event) => {
      const by = { ArrowUp: -1, ArrowDown: 1, Home: -Infinity, End: Infinity }[event.key];
      if (!by) return;
      event.preventDefault();
      this.step(by);
    });
  }

  show(scans, chosen) {
    const hasMoved = chosen !== this.#chosen;
    [this.#scans, this.#chosen] = [scans, chosen];
    fill($("scans"), ...scans.map((scan) => row(scan, scan.id === chosen)));
    $("scans").setAttribute("aria-activedescendant", chosen ?? "");
    if (hasMoved && chosen) $(chosen)?.scrollIntoView({ block: "nearest" });
  }

  step(by) {
    const place = this.#scans.findIndex((scan) => scan.id === this.#chosen);
    const next = this.#scans[clamp(place + by, 0, this.#scans.length - 1)];
    if (next) this.choose(next.id);
  }
}

function row(scan, isChosen) {
  const [word, tone] = format.state(scan);
  const warnings = scan.warnings.length && format.plural(scan.warnings.length, "warning");
  const kind = scan.rerun ? "re-run" : scan.simulated && "simulated";
  return el(
    "li",
    { id: scan.id, role: "option", "aria-selected": isChosen },
    el("b", {}, scan.title),
    el("span", { class: "state", "data-tone": tone }, word),
    el("small", {}, format.joined(format.moment(scan.started), scan.patient, warnings || kind)),
  );
}
