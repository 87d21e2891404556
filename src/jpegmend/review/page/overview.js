// The grid of results. Only the cards in sight exist, so it is as quick for any number of them.

import { resultPath } from "./api.js";
import { ask, complain } from "./dialogs.js";
import { $, badges, clamp, element, number, press, sentence } from "./dom.js";
import { FILTERS, MARK_KEYS } from "./results.js";

const NARROWEST_CARD = 235;
const CAPTION_HEIGHT = 100;
const SORTING =
  "Each result is moved into a folder: intact, corrected, repaired, partial, doubtful or " +
  "rejected. A photo that you have accepted no longer counts as doubtful. Nothing is deleted.";

export class Overview {
  #results;
  #open;
  #cards = new Map(); // by their index among those shown
  #chosen = 0;
  #layout = { columns: 1, width: 1, height: 1 };

  constructor(results, open) {
    this.#results = results;
    this.#open = open;
    $("filters").append(...Object.keys(FILTERS).map((name) => this.#filterButton(name)));
    $("search").oninput = () => results.narrow(results.filter, $("search").value);
    $("search").onkeydown = ({ key }) => {
      if (["Enter", "ArrowDown"].includes(key)) $("grid").focus();
    };
    $("sort").onclick = () => this.#sort().catch(complain);
    $("grid").onscroll = () => this.#draw();
    new ResizeObserver(() => this.#lay()).observe($("grid"));
    results.addEventListener("narrow", () => this.#start());
    results.addEventListener("update", ({ detail }) => this.#renew(detail));
  }

  show(id) {
    $("overview").hidden = false;
    document.title = "jpegmend review";
    this.#lay();
    this.#choose(Math.max(this.#results.shown.indexOf(this.#results.row(id)), id ? 0 : this.#chosen));
    $("grid").focus();
  }

  hide() {
    $("overview").hidden = true;
  }

  // Tells whether the key was one of this screen's.
  onKey(key, event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return false;
    const { columns, height } = this.#layout;
    const page = columns * Math.max(Math.floor($("grid").clientHeight / height), 1);
    const steps = {
      ...{ ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns },
      ...{ PageUp: -page, PageDown: page, Home: -Infinity, End: Infinity },
    };
    const row = this.#results.shown[this.#chosen];
    if (key === "/") $("search").focus();
    else if (key === "Escape") $("grid").focus();
    else if (!row) return false;
    else if (key in steps) this.#step(steps[key]);
    else if (key === "Enter") this.#open(row.id);
    else if (key in MARK_KEYS) {
      const isMarked = this.#results.mark(row.id, MARK_KEYS[key]) && MARK_KEYS[key];
      this.#step(isMarked ? 1 : 0);
    } else return false;
    return true;
  }

  #step(by) {
    this.#choose(this.#chosen + by);
    $("grid").focus();
  }

  #filterButton(name) {
    const button = element("button", { name }, `${name} `, element("span"));
    button.onclick = () => this.#results.narrow(name);
    return button;
  }

  async #sort() {
    const drafts = this.#results.rows.filter((row) => row.hasDraft).length;
    const text = SORTING + (drafts ? ` Photos with edits that are not saved: ${drafts}.` : "");
    if (await ask("Sort into folders?", text, "Sort")) await this.#results.sortIntoFolders();
  }

  #start() {
    $("folder").textContent = $("folder").title = this.#results.folder;
    $("no-results").hidden = this.#results.shown.length > 0;
    $("grid").scrollTop = this.#chosen = 0;
    this.#count();
    this.#lay();
  }

  #count() {
    for (const button of $("filters").children) {
      const count = this.#results.rows.filter(FILTERS[button.name]).length;
      button.lastChild.textContent = number(count);
      press(button, button.name === this.#results.filter);
      button.hidden = !count && button.name !== this.#results.filter;
    }
  }

  #renew(id) {
    for (const index of this.#cards.keys()) {
      if (this.#results.shown[index].id === id) this.#label(index);
    }
    this.#count();
  }

  #lay() {
    const whole = $("cards").clientWidth;
    if (!whole) return;
    const columns = Math.max(Math.floor(whole / NARROWEST_CARD), 1);
    const width = whole / columns;
    this.#layout = { columns, width, height: Math.round(0.7 * width) + CAPTION_HEIGHT };
    const rows = Math.ceil(this.#results.shown.length / columns);
    $("cards").style.height = `${rows * this.#layout.height}px`;
    [...this.#cards.keys()].forEach((index) => this.#remove(index));
    this.#draw();
  }

  #choose(index) {
    const { columns, height } = this.#layout;
    this.#chosen = clamp(index, 0, Math.max(this.#results.shown.length - 1, 0));
    const top = Math.floor(this.#chosen / columns) * height;
    $("grid").scrollTop = clamp($("grid").scrollTop, top + height - $("grid").clientHeight, top);
    this.#draw();
  }

  #draw() {
    const { columns, height } = this.#layout;
    const { scrollTop, clientHeight } = $("grid");
    const first = columns * Math.max(Math.floor(scrollTop / height) - 1, 0);
    const below = columns * (Math.ceil((scrollTop + clientHeight) / height) + 1);
    const end = clientHeight && Math.min(below, this.#results.shown.length);
    for (const index of this.#cards.keys()) if (index < first || index >= end) this.#remove(index);
    for (let index = first; index < end; index++) {
      if (!this.#cards.has(index)) this.#add(index);
      this.#cards.get(index).setAttribute("aria-selected", index === this.#chosen);
    }
    $("grid").setAttribute("aria-activedescendant", `card-${this.#chosen}`);
  }

  #add(index) {
    const row = this.#results.shown[index];
    const { columns, width, height } = this.#layout;
    const card = element("div", { id: `card-${index}`, onclick: () => this.#open(row.id) });
    card.setAttribute("role", "option");
    card.setAttribute("aria-posinset", index + 1);
    card.setAttribute("aria-setsize", this.#results.shown.length);
    const [left, top] = [(index % columns) * width, Math.floor(index / columns) * height];
    for (const [name, value] of Object.entries({ left, top, width, height })) {
      card.style[name] = `${value}px`;
    }
    const name = element("strong", { className: "clipped", title: row.name });
    name.append(element("bdi", {}, row.name.split("/").pop()));
    const words = element("p", { className: "quiet" }, sentence(row.words));
    card.append(element("div", {}, tile(row), name, words, element("span", { className: "badges" })));
    this.#cards.set(index, card);
    this.#label(index);
    $("cards").append(card);
  }

  #label(index) {
    const [card, row] = [this.#cards.get(index), this.#results.shown[index]];
    card.className = `card ${row.mark ?? ""}`;
    card.querySelector(".badges").replaceChildren(...badges(row));
  }

  #remove(index) {
    this.#cards.get(index).querySelector("img")?.removeAttribute("src"); // ends its request
    this.#cards.get(index).remove();
    this.#cards.delete(index);
  }
}

function tile(row) {
  const frame = element("div", { className: "picture" });
  if (row.isMissing || row.format || row.status === "failed") {
    frame.append(row.isMissing ? "Moved or deleted" : (row.format ?? "No picture"));
  } else {
    const src = `api/${resultPath(row.id, "tile")}?${row.version}`;
    const onerror = () => frame.replaceChildren("Cannot be shown");
    frame.append(element("img", { src, alt: "", onerror }));
  }
  return frame;
}
