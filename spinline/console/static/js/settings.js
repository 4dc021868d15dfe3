// The editable list of a chain's settings.

import { getJson } from "./api.js";
import { el } from "./dom.js";
import { withUnit } from "./format.js";

export class Settings {
  #list = el("ul");
  #filter = el("input", { type: "search", placeholder: "Find a setting", "aria-label": "Find a setting" });
  #latest = null;

  constructor(parent) {
    parent.append(this.#filter, this.#list);
    this.#filter.oninput = () => {
      const sought = this.#filter.value.toLowerCase();
      for (const row of this.#list.children) row.hidden = !row.textContent.toLowerCase().includes(sought);
    };
    this.#list.oninput = ({ target }) => mark(target);
  }

  /** Lists a chain's settings as they stand for a scan, with the values `given` filled in. */
  async load(name, scan = "", given = {}) {
    this.#list.replaceChildren();
    const asked = (this.#latest = getJson("chain", { name, scan }));
    const { settings } = await asked;
    if (asked !== this.#latest) return;
    const values = new Map(Object.entries(given).map(([key, value]) => [key.toLowerCase(), value]));
    this.#filter.value = "";
    this.#list.append(...settings.map((setting) => row(setting, values.get(setting.key.toLowerCase()))));
  }

  get changed() {
    const inputs = [...this.#list.querySelectorAll("input.changed")];
    return Object.fromEntries(inputs.map(({ name, value }) => [name, value.trim()]));
  }
}

function row({ key, value, meaning, unit }, given) {
  const input = el("input", { name: key, placeholder: value, autocomplete: "off", spellcheck: false });
  input.value = given === undefined ? value : (given ?? "auto");
  mark(input);
  const words = el("span", {}, el("code", {}, key), el("small", {}, withUnit(meaning, unit)));
  return el("li", {}, el("label", {}, words, input));
}

function mark(input) {
  input.classList.toggle("changed", !["", input.placeholder].includes(input.value.trim()));
}
