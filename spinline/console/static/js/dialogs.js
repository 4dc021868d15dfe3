// Starting, re-running, stopping and downloading scans.

import { get, getJson, pause, post, postJson, save } from "./api.js";
import { $, el, fill } from "./dom.js";
import { Settings } from "./settings.js";

/** A dialog that stays open, with the reason, if its action fails. */
class Dialog {
  constructor(name) {
    this.node = $(`${name}-dialog`);
    this.form = this.node.querySelector("form");
    this.fields = this.form.elements;
    this.form.querySelector("[data-close]").onclick = () => this.node.close();
  }

  async open(prepare = () => {}) {
    this.node.showModal();
    await this.attempt("", prepare);
  }

  onSubmit(waiting, action) {
    this.form.onsubmit = async (event) => {
      event.preventDefault();
      if (this.form.ariaBusy !== "true" && (await this.attempt(waiting, action))) this.node.close();
    };
  }

  async attempt(waiting, work) {
    const say = (text) => fill(this.form.querySelector("[role=alert]"), text);
    this.form.ariaBusy = true;
    say(waiting);
    try {
      await work();
      say("");
      return true;
    } catch (error) {
      say(error.message);
      return false;
    } finally {
      this.form.ariaBusy = false;
    }
  }
}

const options = (names) => names.map((name) => el("option", { value: name }, name));

/** Resolves to the id of the scan that a request begins. */
async function started(path, request) {
  const { job } = await postJson(path, request);
  for (;;) {
    const { scan, error } = await getJson(`jobs/${job}`);
    if (error) throw new Error(error);
    if (scan) return scan;
    await pause(200);
  }
}

export function newScanDialog(choose) {
  const dialog = new Dialog("new");
  const settings = new Settings(dialog.form.querySelector(".settings"));
  const { protocol, acceleration, seed, seconds } = dialog.fields;
  let protocols = [];
  const describe = async () => {
    const chosen = protocols[protocol.selectedIndex];
    fill($("protocol-note"), chosen.description);
    [acceleration.value, seed.value] = [chosen.acceleration, chosen.seed];
    if (chosen.chain) await settings.load(chosen.chain);
  };
  protocol.onchange = () => dialog.attempt("", describe);
  dialog.onSubmit("Preparing the phantom…", async () => {
    const wanted = Object.fromEntries([protocol, acceleration, seed, seconds].map((f) => [f.name, f.value]));
    choose(await started("scans", { wanted, settings: settings.changed }));
  });
  return () =>
    dialog.open(async () => {
      const last = protocol.value || "relaxometry";
      ({ protocols } = await getJson("choices"));
      protocol.replaceChildren(...options(protocols.map(({ name }) => name)));
      protocol.selectedIndex = Math.max(protocols.findIndex(({ name }) => name === last), 0);
      await describe();
    });
}

export function rerunDialog(choose) {
  const dialog = new Dialog("rerun");
  const settings = new Settings(dialog.form.querySelector(".settings"));
  const { chain } = dialog.fields;
  let scan = null;
  const list = () => settings.load(chain.value, scan.id, chain.value === scan.chain ? scan.settings : {});
  chain.onchange = () => dialog.attempt("", list);
  dialog.onSubmit("Sending the recording…", async () => {
    choose(await started(`scans/${scan.id}/rerun`, { chain: chain.value, settings: settings.changed }));
  });
  return (chosen) =>
    dialog.open(async () => {
      scan = chosen;
      const { chains } = await getJson("choices");
      chain.replaceChildren(...options(chains));
      chain.selectedIndex = Math.max(chains.indexOf(scan.chain?.toLowerCase()), 0);
      await list();
    });
}

export function downloadDialog() {
  const dialog = new Dialog("download");
  const { what } = dialog.fields;
  let scan = null;
  dialog.onSubmit("Writing the files…", async () => {
    if (what.value === "raw") return save(`api/scans/${scan.id}/raw`, "");
    const response = await get(`scans/${scan.id}/results`, { anonymize: Number(what.value === "anonymous") });
    save(await response.blob(), response.headers.get("content-disposition").split('"')[1]);
  });
  return (chosen) => {
    scan = chosen;
    for (const radio of what) radio.disabled = radio.value !== "raw" && scan.state !== "done";
    what.value = scan.state === "done" ? "results" : "raw";
    dialog.open();
  };
}

export function stopDialog(refresh) {
  const dialog = new Dialog("stop");
  return (scan) => {
    dialog.onSubmit("", () => post(`scans/${scan.id}/stop`).then(refresh));
    dialog.open();
  };
}

export function helpDialog() {
  const dialog = new Dialog("help");
  return () => dialog.open();
}
