// Lists of edits, as an edits file has them. No function here changes its arguments.

import { number } from "./dom.js";

export const setting = (edits, op) => edits.find((edit) => edit.op === op);
export const without = (edits, ...ops) => edits.filter((edit) => !ops.includes(edit.op));
export const withSetting = (edits, edit) => [...without(edits, edit.op), edit];

export const holds = (run, byte) => run.bytes[0] <= byte && byte < run.bytes[1];
const isAbout = (run, op) => (edit) => edit.op === op && holds(run, edit.byte);
export const editOf = (edits, run, op) => edits.findLast(isAbout(run, op));

// A run has at most one edit of a kind.
export function withEditOf(edits, run, edit) {
  return [...edits.filter((other) => !isAbout(run, edit.op)(other)), edit];
}

// A byte of the run, and the MCU at which the picture that was solved under `edits` has it.
export function anchorOf(edits, run) {
  const [byte, mcu] = run.anchor;
  return editOf(edits, run, "place") ?? { op: "place", byte, mcu };
}

export function describeEdit(edit) {
  const range = () => `bytes ${edit.bytes.map(number).join(" to ")}`;
  const levels = () => edit.levels.map((level) => level.toFixed(1)).join(", ");
  return {
    place: () => ["Band moved", `byte ${number(edit.byte)} to MCU ${number(edit.mcu)}`],
    level: () => ["Brightness and tint set", `byte ${number(edit.byte)}: ${levels()}`],
    split: () => ["Damage marked", `byte ${number(edit.byte)}`],
    trust: () => ["Marked as sound", range()],
    drop: () => ["Marked as no picture", range()],
    size: () => ["Size set", `${edit.width} × ${edit.height}`],
    orientation: () => ["Turned", `Exif orientation ${edit.value}`],
    crop: () => ["Cropped", `to ${edit.box[2] - edit.box[0]} × ${edit.box[3] - edit.box[1]}`],
  }[edit.op]();
}
