// The chosen voxel or region: its spectrum, its fingerprint and its histogram.

import { coalesced, colourMap, post, postJson, save } from "./api.js";
import { $, Tabs, fill } from "./dom.js";
import { surface } from "./drawing.js";
import { fingerprintTable, paintFingerprint } from "./fingerprint.js";
import { plural, quantity } from "./format.js";
import { paintHistogram, regionValues, statistics } from "./histogram.js";
import { paintSpectrum, spectrumTable } from "./spectrum.js";

const KINDS = {
  spectrum: { paint: paintSpectrum, table: spectrumTable },
  fingerprint: { paint: paintFingerprint, table: fingerprintTable },
};
const INVITATION = "Click a voxel or draw a region to see its fingerprint against the matched entry.";

export class Inspector {
  #viewer;
  #wanted = null; // The tab that the user chose.
  #answer = { findings: {} }; // With what was asked.
  #paint = null;

  constructor(viewer) {
    this.#viewer = viewer;
    this.tabs = new Tabs($("findings"), (kind) => {
      this.#wanted = kind;
      this.#render();
    });
    this.repaint = surface($("plot"), (pen, width, height) => {
      this.#paint?.(pen, { x: 62, y: 12, width: width - 80, height: height - 52 });
    });
    $("csv").onclick = () => this.#save().catch((error) => fill($("statistics"), error.message));
  }

  update() {
    const { shown } = this.#viewer;
    if (!shown || shown.series.preview || shown.scan.id !== this.#answer.shown?.scan.id) {
      this.#answer = { findings: {} };
    }
    this.#render();
    this.#ask();
  }

  get #isCurrent() {
    const { shown, region } = this.#viewer;
    return this.#answer.shown === shown && this.#answer.region === region;
  }

  #ask = coalesced(async () => {
    const { shown, region } = this.#viewer;
    if (!shown || shown.series.preview || this.#isCurrent) return;
    const { scan, series, slice, frame, values } = shown;
    const request = { series: series.name, slice, frame, voxels: [...(region ?? values.keys())] };
    const answer = { shown, region, request, findings: {} };
    try {
      answer.findings = await postJson(`scans/${scan.id}/findings`, request);
      answer.colours = await colourMap("inferno");
    } catch (error) {
      Object.assign(answer, { findings: {}, error: error.message });
    }
    if (scan.id !== this.#viewer.shown?.scan.id) return;
    this.#answer = answer;
    this.#render();
  });

  #render() {
    const { shown, region } = this.#viewer;
    const kinds = [...Object.keys(this.#answer.findings), "histogram"];
    const kind = kinds.includes(this.#wanted) ? this.#wanted : kinds[0];
    const values = shown && regionValues(shown, region);
    this.tabs.show(kinds, kind, quantity);
    fill($("where"), shown ? describe(shown, region) : "");
    fill($("statistics"), shown ? statistics(shown.series, values) : "");
    const view = this.#view(kind, values);
    this.#paint = view.paint;
    fill($("no-finding"), view.hint ?? "");
    fill($("table"), ...(view.table ? [view.table] : []));
    $("csv").hidden = !view.table;
    $("plot").ariaLabel = quantity(kind);
    $("plot").closest("section").ariaBusy = Boolean(view.table) && !this.#isCurrent;
    this.repaint();
  }

  #view(kind, values) {
    const { shown } = this.#viewer;
    const { findings, colours, error, region } = this.#answer;
    if (!shown) return { hint: "The spectrum or fingerprint of a voxel appears here." };
    if (error) return { hint: error };
    if (kind === "histogram") {
      const { window } = this.#viewer;
      return { paint: (pen, box) => paintHistogram(pen, box, shown.series, values, window) };
    }
    if (kind === "fingerprint" && !region) return { hint: INVITATION };
    if (!findings[kind]) return { hint: "Nothing here stands out from the noise." };
    const { paint, table } = KINDS[kind];
    return { paint: (pen, box) => paint(pen, box, findings[kind], colours), table: table(findings[kind]) };
  }

  async #save() {
    const [{ shown: { scan }, request }, kind] = [this.#answer, this.tabs.chosen];
    const response = await post(`scans/${scan.id}/table`, { ...request, kind });
    save(await response.blob(), `${scan.file_stem}-${kind}.csv`);
  }
}

function describe({ series }, region) {
  if (!region) return "Whole slice";
  if (region.size > 1) return `Region of ${plural(region.size, "voxel")}`;
  const [index] = region;
  return `Voxel x ${index % series.width}, y ${Math.floor(index / series.width)}`;
}
