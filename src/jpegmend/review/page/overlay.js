// Runs and estimated areas, drawn over the picture. A grid is {cell: [width, height], columns}.

import { clamp } from "./dom.js";

const COLOURS = { estimated: "#ff2f6359", adjusted: "#4da3ff", sound: "#ffffffb0", chosen: "#ffcf5c" };
const BLOCK = [8, 8];
const paths = new WeakMap();

// Adds the outline of `count` cells in raster order, from `first` on.
export function spanPath({ cell: [width, height], columns }, first, count, path = new Path2D()) {
  const last = first + count - 1;
  const [top, bottom] = [Math.floor(first / columns), Math.floor(last / columns)];
  const [left, right] = [first - top * columns, last - bottom * columns + 1];
  const corners =
    top === bottom
      ? [[left, top], [right, top], [right, top + 1], [left, top + 1]]
      : [[left, top], [columns, top], [columns, bottom], [right, bottom], [right, bottom + 1],
         [0, bottom + 1], [0, top + 1], [left, top + 1]];
  corners.forEach(([x, y], n) => path[n ? "lineTo" : "moveTo"](x * width, y * height));
  path.closePath();
  return path;
}

export function mcuAt({ cell, columns, rows }, [x, y]) {
  const row = clamp(Math.floor(y / cell[1]), 0, rows - 1);
  return row * columns + clamp(Math.floor(x / cell[0]), 0, columns - 1);
}

export function centreOf({ cell, columns }, mcu) {
  return [((mcu % columns) + 0.5) * cell[0], (Math.floor(mcu / columns) + 0.5) * cell[1]];
}

export function drawOverlay(context, pixel, view, scan) {
  if (view.estimated) {
    context.fillStyle = COLOURS.estimated;
    context.fill(pathOfMap(view.estimated));
  }
  if (scan) {
    const isAdjusted = (run) => run.floats ?? (run.levels.some(Boolean) || run.margin < 40);
    for (const run of scan.runs) {
      const colour = isAdjusted(run) ? COLOURS.adjusted : COLOURS.sound;
      outline(context, spanPath(scan, run.mcu, run.mcus), colour, pixel);
    }
  } else if (view.adjusted) {
    outline(context, pathOfMap(view.adjusted), COLOURS.adjusted, pixel);
  }
}

export function drawChosen(context, pixel, path) {
  outline(context, path, "#000", 3 * pixel);
  outline(context, path, COLOURS.chosen, 1.5 * pixel);
}

export function drawRing(context, pixel, [x, y]) {
  const ring = new Path2D();
  ring.arc(x, y, 36 * pixel, 0, 2 * Math.PI);
  drawChosen(context, pixel, ring);
}

function outline(context, path, colour, width) {
  Object.assign(context, { strokeStyle: colour, lineWidth: 1.3 * width });
  context.stroke(path);
}

function pathOfMap(map) {
  if (!paths.has(map)) {
    const [path, grid] = [new Path2D(), { cell: BLOCK, columns: map.columns }];
    for (const [first, count] of map.runs) spanPath(grid, first, count, path);
    paths.set(map, path);
  }
  return paths.get(map);
}
