// Asks for the scans' state, one request after another: a slow page simply asks less often.

import { coalesced, colourMap, getJson, pause } from "./api.js";
import { showCoverage } from "./coverage.js";
import * as dialogs from "./dialogs.js";
import { $, fill } from "./dom.js";
import { bindGestures } from "./gestures.js";
import { Inspector } from "./inspector.js";
import { ScanList } from "./scan-list.js";
import { showStatus } from "./status.js";
import { Viewer } from "./viewer.js";

const PAGE = 50;
const LIVE_MS = 400;
const IDLE_MS = 1000;

let listing = { scans: [] };
let count = PAGE;
let chosen = location.hash.slice(1) || null;
let scan = null;

const list = new ScanList(choose);
const viewer = new Viewer(() => inspector.update());
const inspector = new Inspector(viewer);

function choose(id) {
  chosen = id;
  history.replaceState(null, "", `#${id}`);
  list.show(listing.scans, chosen);
  refresh();
}

const refresh = coalesced(async () => {
  try {
    await refreshList();
    if (chosen) await refreshScan();
    showLink("Connected", "good");
  } catch (error) {
    if (error.status === 404) chosen = null;
    else showLink(error.status ? error.message : "No connection to the server", "bad");
  }
});

async function refreshList() {
  const newest = listing.scans[0]?.id;
  listing = await getJson("scans", { count });
  // Whoever watches the newest scan is shown the next, unless they are at work on it.
  const isAtWork = viewer.region || document.querySelector("dialog[open]") || scan?.state === "running";
  if (!chosen || (chosen === newest && !isAtWork)) chosen = listing.scans[0]?.id ?? null;
  list.show(listing.scans, chosen);
  $("older").hidden = listing.total <= count;
  $("welcome").hidden = Boolean(chosen);
  if (!chosen) $("scan").hidden = true;
  fill($("server"), listing.server);
  fill($("version"), `· ${listing.version}`);
}

async function refreshScan() {
  const fresh = await getJson(`scans/${encodeURIComponent(chosen)}`);
  if (fresh.id !== chosen || JSON.stringify(fresh) === JSON.stringify(scan)) return;
  scan = fresh;
  $("scan").hidden = false;
  showStatus(scan);
  showCoverage(scan);
  viewer.show(scan);
}

function showLink(text, tone) {
  fill($("link"), text);
  $("link").className = "state";
  $("link").dataset.tone = tone;
  document.body.classList.toggle("offline", tone === "bad");
}

function bindCommands() {
  const forScan = (open) => () => scan && open(scan);
  $("new").onclick = $("first").onclick = dialogs.newScanDialog(choose);
  $("rerun").onclick = forScan(dialogs.rerunDialog(choose));
  $("download").onclick = forScan(dialogs.downloadDialog());
  $("stop").onclick = forScan(dialogs.stopDialog(refresh));
  $("help").onclick = dialogs.helpDialog();
  $("older").onclick = () => {
    count += PAGE;
    refresh();
  };
  const press = (id) => () => $(id).click();
  const keys = {
    n: press("new"),
    r: press("rerun"),
    d: press("download"),
    "?": press("help"),
    i: () => $("image").focus(),
    j: () => list.step(1),
    k: () => list.step(-1),
    "[": () => viewer.tabs.step(-1),
    "]": () => viewer.tabs.step(1),
  };
  document.addEventListener("keydown", (event) => {
    const action = keys[event.key.toLowerCase()];
    const isTyping = event.target.matches("input[type=number], select") || document.querySelector("dialog[open]");
    if (!action || isTyping || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action();
  });
}

bindGestures(viewer);
bindCommands();
colourMap("gray").catch(() => {}); // The first takes the server a while, so ask before it is needed.
for (;;) {
  if (!document.hidden) await refresh();
  await pause(scan?.state === "running" || scan?.behind ? LIVE_MS : IDLE_MS);
}
