// Moving a run, and setting its levels. To its owner, a run is a band of the picture.

import { $, all, clamp, element } from "./dom.js";
import { anchorOf, holds, withEditOf } from "./edits.js";
import { ARROWS } from "./orientation.js";
import { centreOf, drawChosen, mcuAt, spanPath } from "./overlay.js";
import { pendingLevels, pendingShift } from "./preview.js";

const SLIDERS = { ycbcr: ["Brightness", "Yellow to blue", "Green to red"], grey: ["Brightness"] };
const SIDES = { ArrowUp: "above", ArrowDown: "below", ArrowLeft: "on its left", ArrowRight: "on its right" };
const REACH = 128; // of a slider, in grey values

export class BandsTool {
  cursor = "move";
  #editor;
  #byte = null; // names the chosen run, since bytes stay put when the solver changes its mind
  #baseLevels = [];
  #followedSplit = null; // the run after new damage is the one that is meant
  #rivals = null; // {byte, mcus, at, draft}: the places on offer, while they are stepped through

  constructor(editor) {
    this.#editor = editor;
    $("run-previous").onclick = () => this.#chooseNext(-1);
    $("run-next").onclick = () => this.#chooseNext(1);
    $("rival").onclick = () => this.#nextRival();
    $("match").onclick = () => this.#match();
    for (const button of all("[data-step]")) button.onclick = () => this.#step(button.dataset.step, 1);
    const { colourSpace, levelSteps = [] } = editor.view;
    const names = SLIDERS[colourSpace] ?? levelSteps.map((_, n) => `Channel ${n + 1}`);
    $("sliders").replaceChildren(...names.map((name, n) => this.#slider(name, n, levelSteps[n])));
  }

  get #runs() {
    return this.#editor.scan?.runs ?? [];
  }

  get #run() {
    return this.#runs.find((run) => holds(run, this.#byte));
  }

  update() {
    const { session, scan } = this.#editor;
    const last = session.solved.draft.edits.at(-1);
    if (last?.op === "split" && last !== this.#followedSplit) {
      this.#followedSplit = last;
      this.#choose(this.#runs.find((run) => run.bytes[1] > last.byte));
    }
    if (!this.#run) this.#choose(leastSure(this.#runs));
    const run = this.#run;
    $("run-controls").disabled = !run;
    $("run-previous").disabled = $("run-next").disabled = this.#runs.length < 2;
    $("run-name").value = run ? `Band ${this.#runs.indexOf(run) + 1} of ${this.#runs.length}` : "No band";
    if (this.#rivals && this.#rivals.draft !== session.draft) this.#rivals = null;
    const { at, mcus } = this.#rivals ?? {};
    $("rival").textContent = mcus ? `Place ${at + 1} of ${mcus.length}` : "Next best place";
    if (!run) return;
    const isUp = (arrow) => this.#editor.stepOf(arrow) === -scan.columns;
    $("match").textContent = `Match the band ${SIDES[Object.keys(ARROWS).find(isUp)]}`;
    $("levelling").disabled = !scan.hasLevels;
    const levels = pendingLevels(session.edits, session.solved, run);
    all("#sliders input").forEach((slider, n) => {
      const change = levels[n] - this.#baseLevels[n];
      Object.assign(slider, { value: change, disabled: !scan.components.includes(n) });
      slider.previousSibling.value = `${change > 0 ? "+" : ""}${change.toFixed(1)}`;
    });
  }

  draw(context, pixel) {
    const [run, { session, scan }] = [this.#run, this.#editor];
    if (!run) return;
    const shift = pendingShift(session.edits, session.solved, run);
    drawChosen(context, pixel, spanPath(scan, run.mcu + shift, run.mcus));
  }

  grab(start) {
    const { session, scan } = this.#editor;
    const mcu = scan && mcuAt(scan, start);
    const run = this.#runs.find((each) => each.mcu <= mcu && mcu < each.mcu + each.mcus);
    if (!run) return null;
    if (run !== this.#run) this.#choose(run);
    this.#editor.update();
    const from = this.#place();
    const move = (point) => {
      const [across, down] = point.map((at, n) => Math.round((at - start[n]) / scan.cell[n]));
      const shift = across + down * scan.columns;
      session.tryOut(shift ? this.#placed(from, from.mcu + shift) : null);
    };
    return { move, end: () => session.commit(session.edits), cancel: () => session.tryOut(null) };
  }

  onKey(key, event) {
    if (!this.#run) return false;
    if (key in ARROWS && !event.shiftKey) this.#step(key, event.altKey ? 10 : 1);
    else if (key === "[" || key === "]") this.#chooseNext(key === "]" ? 1 : -1);
    else if (key === "p") $("rival").click();
    else if (key === "l") $("match").click();
    else return false;
    return true;
  }

  #choose(run) {
    [this.#byte, this.#baseLevels, this.#rivals] = [run?.anchor[0], run?.levels, null];
  }

  #chooseNext(step) {
    const runs = this.#runs;
    this.#choose(runs.at((runs.indexOf(this.#run) + step) % runs.length));
    this.#editor.viewer.reveal(centreOf(this.#editor.scan, this.#run.mcu));
    this.#editor.update();
  }

  // The chosen run's place under the current draft.
  #place() {
    const { draft, solved } = this.#editor.session;
    const anchor = anchorOf(solved.draft.edits, this.#run);
    return { ...anchor, mcu: anchor.mcu + pendingShift(draft.edits, solved, this.#run) };
  }

  #placed({ byte }, mcu) {
    const { session, scan } = this.#editor;
    const edit = { op: "place", byte, mcu: clamp(mcu, 0, scan.columns * scan.rows - 1) };
    return this.#run ? withEditOf(session.draft.edits, this.#run, edit) : session.draft.edits;
  }

  #step(arrow, times) {
    const place = this.#place();
    this.#editor.session.commit(this.#placed(place, place.mcu + times * this.#editor.stepOf(arrow)));
  }

  #nextRival() {
    if (this.#rivals) return this.#stepThroughRivals();
    this.#askAboutRun("rivals", (shifts) => {
      const { byte, mcu } = this.#place();
      this.#rivals ??= { byte, mcus: [0, ...shifts].map((shift) => mcu + shift), at: 0 };
      this.#stepThroughRivals();
    });
  }

  #askAboutRun(question, then) {
    const byte = this.#byte;
    this.#editor.session.ask(question, { byte }, (answer) => {
      if (byte === this.#byte && this.#run) then(answer);
    });
  }

  #stepThroughRivals() {
    const [{ byte, mcus }, { session }] = [this.#rivals, this.#editor];
    const at = (this.#rivals.at + 1) % mcus.length;
    session.commit(this.#placed({ byte }, mcus[at]));
    this.#rivals = { byte, mcus, at, draft: session.draft };
    this.#editor.update();
  }

  #levelled(levels) {
    const edit = { op: "level", byte: this.#run.anchor[0], levels };
    return withEditOf(this.#editor.session.draft.edits, this.#run, edit);
  }

  #match() {
    this.#askAboutRun("match", (levels) => this.#editor.session.commit(this.#levelled(levels)));
  }

  // Its step is the file's own, so that what is shown is what can be stored.
  #slider(name, component, step) {
    const { session } = this.#editor;
    const reach = Math.ceil(REACH / step) * step;
    const slider = element("input", { type: "range", min: -reach, max: reach, step });
    slider.setAttribute("aria-label", name);
    slider.oninput = () => {
      const levels = [...pendingLevels(session.draft.edits, session.solved, this.#run)];
      levels[component] = this.#baseLevels[component] + slider.valueAsNumber;
      session.tryOut(this.#levelled(levels));
    };
    slider.onchange = slider.onpointerup = () => session.commit(session.edits);
    return element("label", {}, name, element("output"), slider);
  }
}

// Of those that are equally unsure, the last: what follows the damage is what may be wrong.
export function leastSure(runs) {
  const sureness = (run) => run.margin + (run.floats ? 0 : 1);
  return runs.reduce((least, run) => (sureness(run) <= sureness(least) ? run : least), runs[0]);
}
