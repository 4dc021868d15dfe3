// The page is built from nodes and text alone, so nothing that a scan says can become markup.

export const $ = (id) => document.getElementById(id);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Replaces the children only if they differ, which spares focus, selections and screen readers. */
export function fill(parent, ...children) {
  const fresh = el("div", {}, ...children).childNodes;
  const old = parent.childNodes;
  if (old.length !== fresh.length || [...fresh].some((node, i) => !node.isEqualNode(old[i]))) {
    parent.replaceChildren(...fresh);
  }
}

export function table(heads, rows) {
  const row = (tag, cells) => el("tr", {}, ...cells.map((cell) => el(tag, {}, cell)));
  return el("table", {}, row("th", heads), ...rows.map((cells) => row("td", cells)));
}

/** A list of tabs, with one stop for the Tab key and the arrows to move along it. */
export class Tabs {
  #names = [];

  constructor(list, choose) {
    this.list = list;
    this.choose = choose;
    list.addEventListener("click", ({ target }) => {
      if (target.dataset.name) choose(target.dataset.name);
    });
    list.addEventListener("keydown", (event) => {
      const by = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 }[event.key];
      if (!by) return;
      event.preventDefault();
      this.step(by);
    });
  }

  show(names, chosen, label) {
    const hadFocus = this.list.contains(document.activeElement);
    const hasMoved = chosen !== this.chosen;
    [this.#names, this.chosen] = [names, chosen];
    const tab = (name) => {
      const state = { "aria-selected": name === chosen, tabindex: name === chosen ? 0 : -1 };
      return el("button", { role: "tab", "data-name": name, ...state }, label(name));
    };
    fill(this.list, ...names.map(tab));
    const current = this.list.children[names.indexOf(chosen)];
    if (hadFocus) current?.focus({ preventScroll: true });
    if (hasMoved) current?.scrollIntoView({ block: "nearest" });
  }

  step(by) {
    const names = this.#names;
    if (names.length) this.choose(names.at((names.indexOf(this.chosen) + by) % names.length));
  }
}
