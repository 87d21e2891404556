// What an edit will roughly give, drawn from the last solved picture while the next is on its way.

import { anchorOf, editOf, setting } from "./edits.js";
import { spanPath } from "./overlay.js";

const VACATED = "#2b2e34";
const TO_RGB = {
  ycbcr: ([y, cb, cr]) => [y + 1.402 * cr, y - 0.344136 * cb - 0.714136 * cr, y + 1.772 * cb],
  grey: ([y]) => [y, y, y],
  rgb: (levels) => levels,
};

// The MCUs by which `edits` move a run from where it was solved.
export function pendingShift(edits, solved, run) {
  const [wanted, has] = [editOf(edits, run, "place"), anchorOf(solved.draft.edits, run)];
  return wanted?.byte === has.byte ? wanted.mcu - has.mcu : 0;
}

export function pendingLevels(edits, solved, run) {
  const wanted = editOf(edits, run, "level");
  return wanted && !solved.draft.edits.includes(wanted) ? wanted.levels : run.levels;
}

export function pendingSize(edits, solved) {
  const wanted = setting(edits, "size");
  return wanted ? [wanted.width, wanted.height] : [solved.image.width, solved.image.height];
}

export function drawPreview(context, edits, solved, scan) {
  const [width, height] = pendingSize(edits, solved);
  context.save();
  context.beginPath();
  context.rect(0, 0, width, height);
  context.clip();
  if (width === solved.image.width) {
    context.drawImage(solved.image, 0, 0);
    for (const run of scan?.runs ?? []) drawRun(context, edits, solved, scan, run);
  } else {
    drawRewrapped(context, solved, width);
  }
  context.restore();
}

function drawRun(context, edits, solved, scan, run) {
  const [shift, levels] = [pendingShift(edits, solved, run), pendingLevels(edits, solved, run)];
  if (!shift && levels === run.levels) return;
  const path = spanPath(scan, run.mcu + shift, run.mcus);
  if (shift) {
    context.fillStyle = VACATED;
    context.fill(spanPath(scan, run.mcu, run.mcus));
    const [[width, height], rows] = [scan.cell, Math.floor(shift / scan.columns)];
    const across = shift - rows * scan.columns;
    context.save();
    context.clip(path);
    context.drawImage(solved.image, across * width, rows * height);
    context.drawImage(solved.image, (across - scan.columns) * width, (rows + 1) * height);
    context.restore();
  }
  const change = levels.map((level, n) => level - run.levels[n]);
  const toRgb = TO_RGB[solved.view.colourSpace];
  if (toRgb && change.some(Boolean)) addColour(context, path, toRgb(change));
}

// A canvas can only add light, so it is taken away by adding it to the negative.
function addColour(context, path, rgb) {
  const part = (sign) => `rgb(${rgb.map((value) => Math.max(sign * value, 0)).join(" ")})`;
  const invert = ["difference", "white"];
  for (const step of [["lighter", part(1)], invert, ["lighter", part(-1)], invert]) {
    [context.globalCompositeOperation, context.fillStyle] = step;
    context.fill(path);
  }
  context.globalCompositeOperation = "source-over";
}

// The same MCUs in the same order, in rows of another length.
function drawRewrapped(context, { image, view }, newWidth) {
  const [width, height] = view.mcu;
  const [from, to] = [image.width, newWidth].map((side) => Math.ceil(side / width));
  const count = from * Math.ceil(image.height / height);
  for (let mcu = 0, length; mcu < count; mcu += length) {
    length = Math.min(from - (mcu % from), to - (mcu % to));
    const box = (columns) => [
      (mcu % columns) * width,
      Math.floor(mcu / columns) * height,
      length * width,
      height,
    ];
    context.drawImage(image, ...box(from), ...box(to));
  }
}
