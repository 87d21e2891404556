// The panel for correcting a photo: its tools, the list of edits, and saving.

import { BandsTool, leastSure } from "./bands-tool.js";
import { CopyTool } from "./copy-tool.js";
import { DamageTool } from "./damage-tool.js";
import { ask, complain } from "./dialogs.js";
import { $, all, element, press, sentence } from "./dom.js";
import { describeEdit, setting } from "./edits.js";
import { FrameTool } from "./frame-tool.js";
import { ARROWS, stored } from "./orientation.js";
import { drawOverlay } from "./overlay.js";
import { drawPreview, pendingSize } from "./preview.js";

const TOOL_KEYS = { m: "bands", d: "damage", f: "frame", c: "copy" };
const TOOLS = { bands: BandsTool, damage: DamageTool, frame: FrameTool, copy: CopyTool };

export function showEditorOpening() {
  $("state").textContent = "Reading the damaged file…";
  $("controls").hidden = true;
  for (const button of all("#tools button, #undo, #redo, #reset, #save")) button.disabled = true;
}

export class Editor {
  #tools;
  #toolName;
  #scanNumber;
  #listed = null;
  #isSaving = false;
  #onSaved;

  // The session must have been started.
  constructor(session, viewer, onSaved) {
    Object.assign(this, { session, viewer });
    this.#onSaved = onSaved;
    const unsure = leastSure(this.view.scans.flatMap((scan) => scan.runs).filter((run) => run.floats));
    this.#scanNumber = this.view.scans.find((scan) => scan.runs.includes(unsure))?.number;
    this.#tools = Object.fromEntries(Object.entries(TOOLS).map(([name, Tool]) => [name, new Tool(this)]));
    this.#toolName = this.scan ? "bands" : "frame";
    for (const button of all("[data-tool]")) button.onclick = () => this.#use(button.dataset.tool);
    $("scan").onchange = () => {
      this.#scanNumber = Number($("scan").value);
      this.update();
    };
    $("undo").onclick = () => session.go(-1);
    $("redo").onclick = () => session.go(1);
    $("reset").onclick = () => session.commit([], null);
    $("save").onclick = () => this.#save();
    session.onChange = () => this.update();
    $("controls").hidden = false;
    this.update();
  }

  get view() {
    return this.session.solved.view;
  }

  get scan() {
    return this.view.scans.find((scan) => scan.number === this.#scanNumber) ?? this.view.scans[0];
  }

  get size() {
    return pendingSize(this.session.edits, this.session.solved);
  }

  get orientation() {
    return setting(this.session.edits, "orientation")?.value ?? this.view.orientation;
  }

  get #tool() {
    return this.#tools[this.#toolName];
  }

  // The MCUs by which an arrow key moves something, however the picture is turned.
  stepOf(arrow) {
    const [across, down] = stored(this.orientation, ARROWS[arrow]);
    return across + down * this.scan.columns;
  }

  close() {
    Object.assign(this.session, { isClosed: true, onChange() {} });
  }

  draw(context, pixel, hasOverlay) {
    const { edits, solved } = this.session;
    drawPreview(context, edits, solved, this.scan);
    if (this.size[0] !== solved.image.width) return;
    if (hasOverlay) drawOverlay(context, pixel, this.view, this.scan);
    this.#tools.frame.dimCropped(context);
    if (hasOverlay || this.#toolName !== "bands") this.#tool.draw?.(context, pixel);
  }

  grab(point, pixel) {
    return this.#isSaving ? null : this.#tool.grab?.(point, pixel);
  }

  onKey(key, event) {
    if (this.#isSaving) return true;
    if ((event.ctrlKey || event.metaKey) && !event.altKey) {
      const button = { z: event.shiftKey ? "redo" : "undo", y: "redo", s: "save" }[key];
      $(button)?.click();
      return Boolean(button);
    }
    if (key in TOOL_KEYS) this.#use(TOOL_KEYS[key]);
    return key in TOOL_KEYS || Boolean(this.#tool.onKey?.(key, event));
  }

  update() {
    const { session } = this;
    const { edits, companion } = session.draft;
    for (const button of all("[data-tool]")) {
      press(button, button.dataset.tool === this.#toolName);
      $(button.dataset.tool).hidden = button.dataset.tool !== this.#toolName;
      button.disabled = false;
    }
    $("controls").disabled = this.#isSaving;
    $("undo").disabled = !session.canUndo || this.#isSaving;
    $("redo").disabled = !session.canRedo || this.#isSaving;
    $("reset").disabled = !(edits.length || companion) || this.#isSaving;
    $("save").disabled = (session.isSaved && !session.isResultMissing) || this.#isSaving;
    $("state").textContent = this.#state();
    $("editing").setAttribute("aria-busy", session.isSolving || !session.isKept || this.#isSaving);
    this.#offerScans();
    this.#listEdits(edits);
    this.#tool.update();
    this.viewer.cursor = this.#tool.cursor;
    this.viewer.redraw();
  }

  #use(name) {
    this.#toolName = name;
    this.update();
  }

  #state() {
    const { session } = this;
    if (this.#isSaving) return "Saving…";
    if (session.isSolving) return "Solving the rest…";
    if (session.isSaved) return "Nothing to save.";
    return session.isKept ? "Not saved yet. It is kept as a draft." : "Not saved, and not yet kept.";
  }

  #offerScans() {
    const { scans } = this.view;
    $("scan-choice").hidden = scans.length < 2 || !["bands", "damage"].includes(this.#toolName);
    const labels = scans.map((scan) => {
      const what = scan.hasLevels ? "coarse picture" : "finer detail";
      const bands = scan.runs.length === 1 ? "1 band" : `${scan.runs.length} bands`;
      return `${scan.number + 1}: ${what}, ${bands}`;
    });
    if (`${labels}` !== `${[...$("scan").options].map((option) => option.text)}`) {
      $("scan").replaceChildren(...labels.map((label, n) => new Option(label, scans[n].number)));
    }
    $("scan").value = this.scan?.number;
  }

  #listEdits(edits) {
    $("history").hidden = !edits.length;
    if (edits === this.#listed) return;
    this.#listed = edits;
    const items = edits.map((edit) => {
      const [words, detail] = describeEdit(edit);
      const remove = element("button", { title: "Remove this edit" }, "×");
      remove.setAttribute("aria-label", `Remove: ${words}`);
      remove.onclick = () => this.session.commit(edits.filter((other) => other !== edit));
      return element("li", {}, element("span", {}, words, element("small", {}, detail)), remove);
    });
    $("edits").replaceChildren(...items);
  }

  async #save(force = false) {
    this.#isSaving = true;
    this.session.onChange();
    try {
      this.#onSaved(await this.session.save(force));
    } catch (error) {
      if (error.kind !== "overwrite") complain(error);
      else if (await ask("Replace it?", sentence(`the file ${error.message}`), "Replace")) {
        await this.#save(true);
      }
    } finally {
      this.#isSaving = false;
      this.session.onChange();
    }
  }
}
