// Marking where damage begins, and stretches that are sound or no picture.

import { $, clamp, number } from "./dom.js";
import { ARROWS } from "./orientation.js";
import { centreOf, drawChosen, drawRing, mcuAt, spanPath } from "./overlay.js";

const OPERATIONS = ["split", "trust", "drop"];

export class DamageTool {
  cursor = "crosshair";
  #editor;
  #mark = null; // {scan, from, to}: the MCUs at which it was begun, and at which it now ends

  constructor(editor) {
    this.#editor = editor;
    for (const op of OPERATIONS) $(op).onclick = () => this.#apply(op);
  }

  get #span() {
    const [mark, { scan }] = [this.#mark, this.#editor];
    if (!mark || mark.scan !== scan?.number) return null;
    return { first: Math.min(mark.from, mark.to), last: Math.max(mark.from, mark.to) };
  }

  update() {
    const span = this.#span;
    for (const op of OPERATIONS) $(op).disabled = !span;
    if (!span) return void ($("marked").value = "Nothing is marked.");
    const [{ columns }, count] = [this.#editor.scan, span.last - span.first + 1];
    const where = `row ${Math.floor(span.first / columns) + 1}, column ${(span.first % columns) + 1}`;
    $("marked").value = count > 1 ? `${number(count)} blocks from ${where}.` : `The block at ${where}.`;
  }

  draw(context, pixel) {
    const [span, { scan }] = [this.#span, this.#editor];
    if (!span) return;
    drawChosen(context, pixel, spanPath(scan, span.first, span.last - span.first + 1));
    if (scan.cell[0] < 12 * pixel) drawRing(context, pixel, centreOf(scan, this.#mark.to));
  }

  grab(start) {
    const { scan } = this.#editor;
    if (!scan) return null;
    const [earlier, from] = [this.#mark, mcuAt(scan, start)];
    const move = (point) => this.#set({ scan: scan.number, from, to: mcuAt(scan, point) });
    move(start);
    return { move, end() {}, cancel: () => this.#set(earlier) };
  }

  onKey(key, event) {
    const { scan, viewer } = this.#editor;
    if (!(key in ARROWS && scan)) return false;
    const middle = Math.floor(scan.rows / 2) * scan.columns + Math.floor(scan.columns / 2);
    const step = this.#editor.stepOf(key) * (event.altKey ? 10 : 1);
    const to = this.#span ? clamp(this.#mark.to + step, 0, scan.columns * scan.rows - 1) : middle;
    this.#set({ scan: scan.number, from: this.#span && event.shiftKey ? this.#mark.from : to, to });
    viewer.reveal(centreOf(scan, to));
    return true;
  }

  #set(mark) {
    this.#mark = mark;
    this.#editor.update();
  }

  #apply(op) {
    const [{ first, last }, { session, scan }] = [this.#span, this.#editor];
    const where = { scan: scan.number, first, last: op === "split" ? first : last };
    session.ask("locate", where, (bytes) => {
      const byte = Math.floor((bytes[0] + bytes[1]) / 2);
      this.#mark = null;
      $("canvas").focus();
      session.commit([...session.draft.edits, op === "split" ? { op, byte } : { op, bytes }]);
    });
  }
}
