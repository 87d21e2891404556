// The pictures before and after, or why one cannot be shown, and the buttons under them.

import { picture, resultPath } from "./api.js";
import { needsSecret, unlocking } from "./dialogs.js";
import { $, all, element, press, sentence } from "./dom.js";
import { ARROWS } from "./orientation.js";

const LAYOUTS = { before: ["before"], both: ["before", "after"], after: ["after"] };
const ZOOM_STEP = 1.5;
const PAN_STEP = 120;

export class Panes {
  hasOverlay = true;
  layout = "both";
  #viewer;
  #id;
  #loading = new AbortController();
  #pictures = {}; // for each side: {image}, {error}, or {} while it loads

  constructor(viewer) {
    this.#viewer = viewer;
    viewer.onZoom = () => ($("zoom").textContent = `${Math.round(100 * viewer.scale)}%`);
    for (const button of all("[data-layout]")) button.onclick = () => this.lay(button.dataset.layout);
    $("overlay").onclick = () => {
      this.hasOverlay = !this.hasOverlay;
      this.#update();
    };
    $("zoom-in").onclick = () => viewer.zoom(ZOOM_STEP);
    $("zoom-out").onclick = () => viewer.zoom(1 / ZOOM_STEP);
    $("zoom").onclick = () => (viewer.isFitted ? viewer.zoom(1 / viewer.scale) : viewer.fit());
  }

  get sides() {
    return LAYOUTS[this.layout];
  }

  image(side) {
    return this.#pictures[side]?.image;
  }

  // `problems` says of a side that there is nothing to load. Without an id, all is cleared.
  load(id, problems = {}) {
    this.#loading.abort();
    for (const { image } of Object.values(this.#pictures)) image?.close();
    [this.#id, this.#loading, this.#pictures] = [id, new AbortController(), {}];
    for (const [side, message] of Object.entries(problems)) {
      if (message) this.#pictures[side] = { error: { message } };
    }
    if (id && !this.#pictures.after) this.#fetch("after");
    this.lay(this.layout);
  }

  lay(layout) {
    this.layout = layout;
    const before = this.#pictures.before;
    const isWanted = this.#id && this.sides.includes("before");
    if (isWanted && (!before || needsSecret(before.error ?? {}))) this.#fetch("before");
    this.#update();
  }

  onKey(key, event) {
    const viewer = this.#viewer;
    if (key in ARROWS && event.shiftKey) viewer.pan(ARROWS[key].map((sign) => sign * PAN_STEP));
    else if (key === "+" || key === "=") $("zoom-in").click();
    else if (key === "-") $("zoom-out").click();
    else if (key === "0") viewer.fit();
    else if (key === "1") viewer.zoom(1 / viewer.scale);
    else if (key === "o") $("overlay").click();
    else if (key === "b") this.lay(this.layout === "before" ? "after" : "before");
    else return false;
    return true;
  }

  async #fetch(side, attempt = (work) => work()) {
    const [{ signal }, path] = [this.#loading, resultPath(this.#id, side)];
    const own = (this.#pictures[side] = {});
    try {
      own.image = await attempt(() => picture(path, { signal }));
    } catch (error) {
      own.error = error;
    }
    if (signal.aborted) own.image?.close();
    else this.#update();
  }

  #update() {
    for (const button of all("[data-layout]")) press(button, button.dataset.layout === this.layout);
    press($("overlay"), this.hasOverlay);
    $("panes").replaceChildren(...this.sides.map((side) => this.#caption(side)));
    $("stage").setAttribute("aria-busy", this.sides.some((side) => this.#isLoading(side)));
    this.#viewer.redraw();
  }

  #isLoading(side) {
    return !this.image(side) && !this.#pictures[side]?.error;
  }

  #caption(side) {
    const error = this.#pictures[side]?.error;
    const unlock = () => this.#fetch(side, unlocking);
    return element(
      "div",
      {},
      element("h2", {}, side),
      error && element("p", {}, sentence(error.message)),
      error && needsSecret(error) && element("button", { onclick: unlock }, "Unlock…"),
    );
  }
}
