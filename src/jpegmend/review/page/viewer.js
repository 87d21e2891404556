// A canvas with one or two panes that zoom and pan together. Points are in stored pixels.

import { clamp } from "./dom.js";
import { matrixOf, stored } from "./orientation.js";

const MOST_ZOOM = 40;
const MARGIN = 14;
const BLOCK = 8;
const ZOOM_THAT_SHOWS_BLOCKS = 6;

export class Viewer {
  scale = 1; // the screen's CSS pixels for each of the picture's
  // Gives {size, orientation, panes}. A pane draws itself, given a context and a screen pixel's size.
  scene = () => null;
  // Given a point, may begin a drag: {move(point), end(), cancel()}.
  grab = () => null;
  onZoom = () => {};
  cursor = "grab";

  #canvas;
  #centre = [0, 0];
  #isFitted = true;
  #isQueued = false;
  #pointers = new Map();
  #drag = null;

  constructor(canvas) {
    this.#canvas = canvas;
    new ResizeObserver(() => this.#draw()).observe(canvas);
    canvas.onpointerdown = (event) => this.#press(event);
    canvas.onpointermove = (event) => this.#move(event);
    canvas.onpointerup = canvas.onpointercancel = (event) => this.#release(event);
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
  }

  get isFitted() {
    return this.#isFitted;
  }

  get isDragging() {
    return Boolean(this.#drag);
  }

  // Tells whether there was one.
  cancelDrag() {
    const drag = this.#drag;
    if (drag) this.#pointers.clear();
    this.#drag = null;
    drag?.cancel();
    return Boolean(drag);
  }

  redraw() {
    if (this.#isQueued) return;
    this.#isQueued = true;
    requestAnimationFrame(() => this.#draw());
  }

  fit() {
    this.#isFitted = true;
    this.redraw();
  }

  // Around a point, which stays where it is on the screen.
  zoom(factor, around = this.#centre) {
    if (!this.scene()) return;
    const least = Math.min(this.#fittingScale(), 1);
    const scale = clamp(this.scale * factor, least, MOST_ZOOM);
    const centre = around.map((at, n) => at + ((this.#centre[n] - at) * this.scale) / scale);
    if (scale === this.#fittingScale()) this.fit();
    else this.look(centre, scale);
  }

  look(centre, scale = this.scale) {
    this.#centre = centre.map((at, n) => clamp(at, 0, this.scene().size[n]));
    [this.scale, this.#isFitted] = [scale, false];
    this.redraw();
  }

  pan(onScreen) {
    if (!this.scene()) return;
    const step = stored(this.scene().orientation, onScreen);
    this.look(this.#centre.map((at, n) => at + step[n] / this.scale));
  }

  // Pans, if the point is out of sight.
  reveal(point) {
    const [width, height] = this.#paneSize();
    const { x, y } = this.#matrix(0).transformPoint(new DOMPoint(...point));
    if (x < 0 || x > width || y < 0 || y > height) this.look(point);
  }

  #paneSize() {
    return [this.#canvas.clientWidth / this.scene().panes.length, this.#canvas.clientHeight];
  }

  #fittingScale() {
    const { size, orientation } = this.scene();
    const room = stored(orientation, this.#paneSize()).map((side) => Math.abs(side) - 2 * MARGIN);
    return clamp(Math.min(room[0] / size[0], room[1] / size[1]), 1e-3, MOST_ZOOM);
  }

  #matrix(pane) {
    const [width, height] = this.#paneSize();
    return new DOMMatrix()
      .translate((pane + 0.5) * width, height / 2)
      .scale(this.scale)
      .multiply(matrixOf(this.scene().orientation))
      .translate(-this.#centre[0], -this.#centre[1]);
  }

  #draw() {
    this.#isQueued = false;
    const [canvas, scene, density] = [this.#canvas, this.scene(), devicePixelRatio];
    canvas.width = Math.round(canvas.clientWidth * density);
    canvas.height = Math.round(canvas.clientHeight * density);
    canvas.style.cursor = this.cursor;
    if (!scene || !canvas.width) return;
    if (this.#isFitted) {
      [this.scale, this.#centre] = [this.#fittingScale(), scene.size.map((side) => side / 2)];
    }
    const [context, [width, height]] = [canvas.getContext("2d"), this.#paneSize()];
    scene.panes.forEach((drawPane, pane) => {
      context.save();
      context.scale(density, density);
      context.beginPath();
      context.rect(pane * width, 0, width, height);
      context.clip();
      context.setTransform(new DOMMatrix().scale(density).multiply(this.#matrix(pane)));
      context.imageSmoothingEnabled = this.scale < 2;
      context.imageSmoothingQuality = "medium";
      drawPane(context, 1 / this.scale);
      if (this.scale >= ZOOM_THAT_SHOWS_BLOCKS) this.#drawBlockGrid(context, scene.size);
      context.restore();
    });
    this.onZoom();
  }

  #drawBlockGrid(context, size) {
    const reach = Math.max(...this.#paneSize()) / this.scale;
    context.fillStyle = "#80808066";
    for (const axis of [0, 1]) {
      const first = Math.max(Math.floor((this.#centre[axis] - reach) / BLOCK), 0) * BLOCK;
      for (let at = first; at < Math.min(this.#centre[axis] + reach, size[axis]); at += BLOCK) {
        if (axis) context.fillRect(0, at, size[0], 1 / this.scale);
        else context.fillRect(at, 0, 1 / this.scale, size[1]);
      }
    }
  }

  #paneAt([x]) {
    return clamp(Math.floor(x / this.#paneSize()[0]), 0, this.scene().panes.length - 1);
  }

  #pointAt(position, pane = this.#paneAt(position)) {
    const { x, y } = this.#matrix(pane).inverse().transformPoint(new DOMPoint(...position));
    return [x, y];
  }

  #press(event) {
    if (!this.scene()) return;
    const position = [event.offsetX, event.offsetY];
    this.#canvas.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, position);
    this.#drag?.cancel(); // a second finger makes it a pinch
    const pane = this.#paneAt(position);
    const pans = this.#pointers.size > 1 || event.button !== 0 || event.shiftKey;
    const isOnResult = pane === this.scene().panes.length - 1;
    const drag = !pans && isOnResult && this.grab(this.#pointAt(position), 1 / this.scale);
    this.#drag = drag ? { ...drag, pane } : null;
  }

  #move(event) {
    const [last, now] = [this.#pointers.get(event.pointerId), [event.offsetX, event.offsetY]];
    if (!last || !this.scene()) return;
    this.#pointers.set(event.pointerId, now);
    if (this.#drag) return this.#drag.move(this.#pointAt(now, this.#drag.pane));
    const other = [...this.#pointers.values()].find((position) => position !== now);
    const distance = ([x, y]) => Math.max(Math.hypot(x - other[0], y - other[1]), 1);
    this.pan(last.map((at, n) => (at - now[n]) / this.#pointers.size));
    if (other) {
      const between = now.map((at, n) => (at + other[n]) / 2);
      this.zoom(distance(now) / distance(last), this.#pointAt(between));
    }
  }

  #release(event) {
    this.#pointers.delete(event.pointerId);
    this.#drag?.[event.type === "pointerup" ? "end" : "cancel"]();
    this.#drag = null;
  }

  #wheel(event) {
    if (!this.scene()) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    const speed = event.ctrlKey ? 0.01 : 0.002; // a trackpad's pinch comes with Ctrl
    const factor = clamp(Math.exp(-pixels * speed), 0.5, 2);
    this.zoom(factor, this.#pointAt([event.offsetX, event.offsetY]));
  }
}
