// The screen for one photo, on which it is looked at or corrected.

import { get, resultPath } from "./api.js";
import { complain } from "./dialogs.js";
import { $, all, badges, number, press } from "./dom.js";
import { Editor, showEditorOpening } from "./editor.js";
import { drawOverlay, drawRing } from "./overlay.js";
import { Panes } from "./panes.js";
import { MARK_KEYS } from "./results.js";
import { Session } from "./session.js";
import { tellSaved, tellStory } from "./story.js";
import { Viewer } from "./viewer.js";

export class PhotoScreen {
  #results;
  #go;
  #viewer = new Viewer($("canvas"));
  #panes = new Panes(this.#viewer);
  #id = null;
  #details = null;
  #loaded = null;
  #place = -1;
  #session = null;
  #editor = null;
  #lookingLayout = "both";

  // `go` is given an id and whether to edit, or nothing for the overview.
  constructor(results, go) {
    [this.#results, this.#go] = [results, go];
    this.#viewer.scene = () => this.#scene();
    this.#viewer.grab = (...where) => this.#panes.layout !== "before" && this.#editor?.grab(...where);
    $("back").onclick = () => go();
    $("previous").onclick = () => this.#step(-1);
    $("next").onclick = () => this.#step(1);
    $("accept").onclick = () => this.#mark(this.#row.mark === "accepted" ? null : "accepted");
    $("reject").onclick = () => this.#mark(this.#row.mark === "rejected" ? null : "rejected");
    $("edit").onclick = () => go(this.#id, true);
    $("leave").onclick = () => go(this.#id);
    results.addEventListener("update", () => this.#id && this.#label());
    addEventListener("pagehide", () => this.#session?.keepNow());
    addEventListener("beforeunload", (event) => {
      if (this.#session?.hasFailedToKeep) event.preventDefault();
    });
  }

  get #row() {
    return this.#results.row(this.#id);
  }

  show(id, isEditing) {
    $("photo").hidden = false;
    if (id !== this.#id) {
      this.#stopEditing();
      this.#id = id;
      this.#viewer.fit();
      this.#load();
    }
    if (isEditing) this.#startEditing();
    else this.#stopEditing();
    $("canvas").focus();
  }

  hide() {
    this.#stopEditing();
    [this.#id, this.#details, $("photo").hidden] = [null, null, true];
    this.#panes.load(null);
  }

  // Tells whether the key was one of this screen's.
  onKey(key, event) {
    if (this.#viewer.isDragging && key !== "Escape") return true;
    if (this.#editor?.onKey(key, event)) return true;
    if (event.ctrlKey || event.metaKey || event.altKey) return false;
    if (this.#panes.onKey(key, event)) return true;
    const isEditing = !$("editing").hidden;
    if (key === "Escape") this.#escape(event.target, isEditing);
    else if (key === "n") this.#visit(this.#place + 1);
    else if (isEditing) return false;
    else if (key === "ArrowLeft" || key === "ArrowRight") this.#step(key === "ArrowLeft" ? -1 : 1);
    else if (key === "e") $("edit").click();
    else if (key in MARK_KEYS) this.#mark(MARK_KEYS[key]);
    else return false;
    return true;
  }

  // It ends one thing at a time, and applies none of them.
  #escape(focused, isEditing) {
    if (focused.dataset.shown) {
      focused.value = focused.dataset.shown;
      $("canvas").focus();
    } else if (!this.#viewer.cancelDrag()) $(isEditing ? "leave" : "back").click();
  }

  #step(by) {
    const { shown } = this.#results;
    const next = shown[shown.indexOf(this.#row) + by];
    if (next) this.#go(next.id);
  }

  #mark(mark) {
    if (this.#results.mark(this.#id, mark) && mark) this.#step(1);
  }

  #label() {
    const [row, { shown }] = [this.#row, this.#results];
    const index = shown.indexOf(row);
    document.title = `${row.name} · jpegmend review`;
    $("name").textContent = row.name;
    $("badges").replaceChildren(...badges(row));
    $("position").textContent = index < 0 ? "" : `${number(index + 1)} of ${number(shown.length)}`;
    $("previous").disabled = index < 1;
    $("next").disabled = index === shown.length - 1;
    press($("accept"), row.mark === "accepted");
    press($("reject"), row.mark === "rejected");
    $("edit").textContent = row.hasDraft ? "Go on correcting" : "Correct by hand";
    $("edit").disabled = !row.isEditable;
  }

  #load() {
    const [id, { format, status }] = [this.#id, this.#row];
    [this.#details, this.#place, $("saved").hidden] = [null, -1, true];
    this.#label();
    const copied = format && `this ${format} file was copied as it is, and cannot be shown here`;
    const failed = status === "failed" && "there is no result";
    this.#panes.load(id, { before: copied || failed, after: copied || failed });
    this.#loaded = get(resultPath(id)).then((details) => {
      if (id !== this.#id) return;
      this.#details = details;
      this.#results.update(details.row);
      tellStory(details, (index) => this.#visit(index));
      this.#viewer.redraw();
    }, complain);
  }

  #visit(index) {
    const places = (this.#editor ?? this.#details)?.view.places;
    if (!places?.length || !this.#scene()) return;
    this.#place = index % places.length;
    all("#places button").forEach((button, n) => press(button, n === this.#place));
    const { x, y } = places[this.#place];
    this.#viewer.look([x, y], Math.max(this.#viewer.scale, 2));
  }

  async #startEditing() {
    if (!$("editing").hidden) return;
    [$("looking").hidden, $("editing").hidden] = [true, false];
    this.#lookingLayout = this.#panes.layout;
    this.#panes.lay("after");
    showEditorOpening();
    const [id, attempt] = [this.#id, (this.#loaded = this.#loaded.then())];
    const isWanted = () => this.#loaded === attempt && !$("editing").hidden;
    try {
      await attempt;
      const { saved, draft } = await get(resultPath(id));
      const session = new Session(id, this.#results, saved, draft);
      await session.start();
      if (!isWanted()) return;
      this.#session = session;
      this.#editor = new Editor(session, this.#viewer, (answer) => this.#onSaved(id, answer));
    } catch (error) {
      if (!isWanted()) return;
      complain(error);
      this.#go(id);
    }
  }

  #stopEditing() {
    if ($("editing").hidden) return;
    [$("looking").hidden, $("editing").hidden] = [false, true];
    this.#viewer.cancelDrag();
    this.#editor?.close();
    this.#editor = this.#session = null;
    this.#viewer.cursor = "grab";
    this.#panes.lay(this.#lookingLayout);
  }

  #onSaved(id, answer) {
    this.#results.update(answer.row);
    if (id !== this.#id) return;
    this.#go(id);
    this.#viewer.fit();
    this.#load();
    tellSaved(answer);
  }

  #scene() {
    const [editor, details] = [this.#editor, this.#details];
    const image = this.#panes.image("after") ?? this.#panes.image("before");
    if (!details || !(editor || image)) return null;
    const draw = { before: this.#drawBefore, after: this.#drawAfter };
    return {
      size: editor?.size ?? [image.width, image.height],
      orientation: editor?.orientation ?? details.view.orientation,
      panes: this.#panes.sides.map((side) => draw[side].bind(this)),
    };
  }

  #drawBefore(context) {
    const image = this.#panes.image("before");
    if (!image) return;
    const crop = !this.#editor && this.#details.view.box;
    const [left, top, right, bottom] = crop || [0, 0, image.width, image.height];
    const size = [right - left, bottom - top];
    context.drawImage(image, left, top, ...size, 0, 0, ...size);
  }

  #drawAfter(context, pixel) {
    const [image, { hasOverlay }, { view }] = [this.#panes.image("after"), this.#panes, this.#details];
    if (this.#editor) return this.#editor.draw(context, pixel, hasOverlay);
    if (!image) return;
    context.drawImage(image, 0, 0);
    if (!hasOverlay) return;
    drawOverlay(context, pixel, view, view.scans[0]);
    const place = view.places[this.#place];
    if (place) drawRing(context, pixel, [place.x, place.y]);
  }
}
