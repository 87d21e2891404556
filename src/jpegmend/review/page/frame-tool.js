// Turning, cropping and the picture's size. A box is [left, top, right, bottom], as stored.

import { $, all, clamp } from "./dom.js";
import { setting, withSetting, without } from "./edits.js";
import { ARROWS, followed, stored } from "./orientation.js";
import { drawChosen } from "./overlay.js";

const LONGEST_SIDE = 65535;
const MOST_ASPECT = 5; // that the slider reaches
const GRIP = 10; // screen pixels around an edge of the box

export class FrameTool {
  cursor = "crosshair";
  #editor;
  #firstSize;
  #wasSizeSet;

  constructor(editor) {
    const { session, view } = editor;
    this.#editor = editor;
    this.#firstSize = editor.size;
    this.#wasSizeSet = Boolean(setting(session.edits, "size"));
    for (const button of all("[data-turn]")) button.onclick = () => this.#turn(button.dataset.turn);
    for (const field of all("[data-side]")) field.onchange = () => this.#cutOff(field);
    $("crop-invented").onclick = () => session.commit(this.#cropped(editor.view.survivors));
    $("uncrop").onclick = () => session.commit(this.#cropped([0, 0, ...editor.size]));
    $("columns").oninput = () => session.tryOut(this.#rewrapped($("columns").value * view.mcu[0]));
    $("columns").onchange = $("columns").onpointerup = () => session.commit(session.edits);
    $("width").onchange = () => session.commit(this.#rewrapped(sideIn($("width"), editor.size[0])));
    $("height").onchange = () =>
      session.commit(this.#resized(editor.size[0], sideIn($("height"), editor.size[1])));
  }

  get box() {
    const { session, view, size } = this.#editor;
    const byItself = view.cropsByItself && view.survivors;
    return setting(session.edits, "crop")?.box ?? (byItself || [0, 0, ...size]);
  }

  update() {
    const { view, size } = this.#editor;
    $("geometry").disabled = !view.mcu;
    if (!view.mcu) return;
    const [left, top, right, bottom] = this.box;
    const cuts = [left, top, size[0] - right, size[1] - bottom];
    for (const field of all("[data-side]")) {
      const edge = this.#edgeOf(field);
      fill(field, cuts[edge]);
      field.step = edge < 2 ? view.mcu[edge] : 1;
    }
    $("crop-invented").disabled = !view.survivors;
    $("uncrop").disabled = !cuts.some(Boolean);
    const [columns, square] = [Math.ceil(size[0] / view.mcu[0]), Math.sqrt(this.#mcuCount)];
    $("columns").min = Math.min(Math.ceil(square / Math.sqrt(MOST_ASPECT)), columns);
    $("columns").max = Math.max(Math.ceil(square * Math.sqrt(MOST_ASPECT)), columns);
    $("columns").value = columns;
    fill($("width"), size[0]);
    fill($("height"), size[1]);
  }

  // Under every tool.
  dimCropped(context) {
    const outside = new Path2D(this.#path);
    outside.rect(0, 0, ...this.#editor.size);
    context.fillStyle = "#0c0d0fd0";
    context.fill(outside, "evenodd");
  }

  draw(context, pixel) {
    drawChosen(context, pixel, this.#path);
  }

  grab(start, pixel) {
    const { session, view } = this.#editor;
    if (!view.mcu) return null;
    const box = this.box;
    const isHeld = box.map((at, edge) => Math.abs(at - start[edge % 2]) < GRIP * pixel);
    const move = (point) => {
      if (Math.hypot(point[0] - start[0], point[1] - start[1]) < (GRIP / 2) * pixel) return;
      const [x0, y0, x1, y1] = isHeld.includes(true)
        ? box.map((at, edge) => (isHeld[edge] ? point[edge % 2] : at))
        : [...start, ...point];
      const ordered = [Math.min(x0, x1), Math.min(y0, y1), Math.max(x0, x1), Math.max(y0, y1)];
      session.tryOut(this.#cropped(ordered));
    };
    return { move, end: () => session.commit(session.edits), cancel: () => session.tryOut(null) };
  }

  get #path() {
    const [[left, top, right, bottom], path] = [this.box, new Path2D()];
    path.rect(left, top, right - left, bottom - top);
    return path;
  }

  get #mcuCount() {
    const [columns, rows] = this.#firstSize.map((side, n) => Math.ceil(side / this.#editor.view.mcu[n]));
    return columns * rows;
  }

  #turn(by) {
    const { session, view, orientation } = this.#editor;
    const value = followed(orientation, by);
    const others = without(session.draft.edits, "orientation");
    session.commit(value === view.orientation ? others : [...others, { op: "orientation", value }]);
  }

  // The index in a box of the edge that is shown at the field's side.
  #edgeOf(field) {
    const [x, y] = stored(this.#editor.orientation, ARROWS[field.dataset.side]);
    return (x ? 0 : 1) + (x + y > 0 ? 2 : 0);
  }

  #cutOff(field) {
    const [edge, box, cut] = [this.#edgeOf(field), [...this.box], field.valueAsNumber || 0];
    box[edge] = edge < 2 ? cut : this.#editor.size[edge % 2] - cut;
    delete field.dataset.shown;
    this.#editor.session.commit(this.#cropped(box));
  }

  #cropped(wanted) {
    const { session, view, size } = this.#editor;
    const starts = size.map((side, n) => {
      const [unit, last] = [view.mcu[n], Math.ceil(side / view.mcu[n]) - 1];
      return unit * clamp(Math.round(wanted[n] / unit), 0, last);
    });
    const box = [...starts, ...size.map((side, n) => clamp(Math.round(wanted[n + 2]), starts[n] + 1, side))];
    const cutsNothing = `${box}` === `${[0, 0, ...size]}` && !(view.cropsByItself && view.survivors);
    const { edits } = session.draft;
    return cutsNothing ? without(edits, "crop") : withSetting(edits, { op: "crop", box });
  }

  // With the height that gives all MCUs room.
  #rewrapped(width) {
    const [across, down] = this.#editor.view.mcu;
    const columns = Math.ceil(width / across);
    if (columns === Math.ceil(this.#firstSize[0] / across)) {
      const isBySlider = width === columns * across;
      return this.#resized(isBySlider ? this.#firstSize[0] : width, this.#firstSize[1]);
    }
    return this.#resized(width, Math.min(Math.ceil(this.#mcuCount / columns) * down, LONGEST_SIDE));
  }

  #resized(width, height) {
    const others = without(this.#editor.session.draft.edits, "size", "crop");
    const isAsFound = !this.#wasSizeSet && `${[width, height]}` === `${this.#firstSize}`;
    return isAsFound ? others : [...others, { op: "size", width, height }];
  }
}

function sideIn(field, otherwise) {
  delete field.dataset.shown;
  return clamp(Math.round(field.valueAsNumber || otherwise), 1, LONGEST_SIDE);
}

// What a person is typing stays, unless the value behind it has changed.
function fill(field, value) {
  if (field.dataset.shown !== `${value}`) field.value = field.dataset.shown = value;
}
