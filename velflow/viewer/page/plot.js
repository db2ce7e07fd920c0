// A picture with labelled axes, which zooms and pans. Plots that share an Axis move together.

import { find } from "./api.js";
import { paint } from "./raster.js";

const MOST_ZOOM = 2000;
const tenths = (pixels) => Math.round(10 * pixels) / 10;

export class Axis {
  constructor(title, full = [0, 1], { format = ",~f", isWhole = false } = {}) {
    Object.assign(this, { title, format, isWhole, listeners: new Set() });
    this.reset(full);
  }

  /** Set the widest range, and the one that `showAll` returns to. */
  reset(full, home = full) {
    Object.assign(this, { full, home });
    this.showAll();
  }

  showAll() {
    this.show(...this.home);
  }

  show(first, last) {
    const [least, most] = this.full;
    const span = Math.min(Math.max(last - first, (most - least) / MOST_ZOOM), most - least);
    first = Math.min(Math.max(first, least), most - span);
    this.domain = [first, first + span];
    for (const listener of this.listeners) listener();
  }

  /** Pan, if need be, until `value` can be seen. */
  reveal(value) {
    const [first, last] = this.domain;
    if (value < first || value > last) this.show(value - (last - first) / 2, value + (last - first) / 2);
  }

  /** Stretch by `factor` about the share `pivot` of the range, and shift by a share of it. */
  move(factor, pivot, shift) {
    const [first, last] = this.domain;
    const span = Math.max((last - first) * factor, (this.full[1] - this.full[0]) / MOST_ZOOM);
    const start = first + (pivot - shift) * (last - first) - pivot * span;
    this.show(start, start + span);
  }

  ticks(axis, count) {
    const values = this.tickValues ?? axis.scale().ticks(count);
    const [first, last] = this.domain;
    const kept = values.filter((v) => v >= first && v <= last && (!this.isWhole || v % 1 === 0));
    return axis.tickValues(kept).tickFormat(this.label ?? d3.format(this.format)).tickSize(4);
  }
}

export class Plot {
  /** Set `mark` to a function that draws the marks, and listen for the pointer with `on`. */
  constructor(id, x, y, { labelsY = false } = {}) {
    this.margin = { left: labelsY ? 52 : 8, right: 4, top: 2, bottom: 38 };
    this.labelsY = labelsY;
    this.layers = [];
    this.mark = () => {};
    const frame = d3.select(id).append("div").attr("class", "frame");
    const picture = (this.picture = frame.append("div").attr("class", "picture"));
    this.canvas = picture.append("canvas").node();
    this.marks = picture.append("svg").attr("class", "marks");
    this.levels = {};
    const shifted = `translate(${this.margin.left},${this.margin.top})`;
    const root = frame.append("svg").append("g").attr("transform", shifted);
    [this.xTicks, this.yTicks] = [0, 1].map(() => root.append("g").attr("class", "axis"));
    [this.xTitle, this.yTitle] = [0, 1].map(() => root.append("text").attr("class", "title"));
    this.surface = root.append("rect").attr("class", "surface");
    this.redraw = this.redraw.bind(this);
    this.setAxes(x, y);
    this.#resize(frame.node());
    new ResizeObserver(() => this.#resize(frame.node())).observe(frame.node());
    this.surface.on("mouseleave.readout", () => (find("#readout").value = ""));
  }

  setAxes(x, y) {
    for (const axis of [this.xAxis, this.yAxis]) axis?.listeners.delete(this.redraw);
    [this.xAxis, this.yAxis] = [x, y];
    for (const axis of [x, y]) axis.listeners.add(this.redraw);
    this.redraw();
  }

  get x() {
    return d3.scaleLinear().domain(this.xAxis.domain).range([0, this.width]);
  }

  get y() {
    return d3.scaleLinear().domain(this.yAxis.domain).range([0, this.height]);
  }

  /** The pointer of the current d3 event, in the axes' units. */
  pointer() {
    const [left, top] = d3.mouse(this.surface.node());
    return [this.x.invert(left), this.y.invert(top)];
  }

  on(type, listener) {
    this.surface.on(type, () => listener(...this.pointer()));
  }

  /** Call this after any d3.drag is attached, which then has the first claim on a press. */
  makeZoomable() {
    let last = d3.zoomIdentity;
    const zoomed = () => {
      const { transform, sourceEvent } = d3.event;
      const [left, top] = d3.mouse(this.surface.node());
      if (sourceEvent.type === "wheel") {
        const factor = last.k / transform.k;
        if (sourceEvent.shiftKey || this.isMap) this.xAxis.move(factor, left / this.width, 0);
        if (!sourceEvent.shiftKey || this.isMap) this.yAxis.move(factor, top / this.height, 0);
      } else {
        this.xAxis.move(1, 0, (transform.x - last.x) / this.width);
        this.yAxis.move(1, 0, (transform.y - last.y) / this.height);
      }
      last = transform;
    };
    // With Shift, browsers turn the wheel sideways.
    const turn = () => -(d3.event.deltaY || d3.event.deltaX) * (d3.event.deltaMode ? 0.05 : 0.002);
    this.surface.call(d3.zoom().wheelDelta(turn).clickDistance(3).on("zoom", zoomed));
    this.surface.on("dblclick.zoom", null);
  }

  /** One `tag` of the class `name` among the marks for each of `data`. */
  join(tag, name, data) {
    const found = this.marks.selectAll(`${tag}.${name}`).data(data);
    found.exit().remove();
    return found.enter().append(tag).attr("class", name).merge(found);
  }

  /** Lines through lists of [x, y], in the axes' units. */
  lines(name, lists) {
    const { x, y } = this;
    const path = d3.line().x((p) => tenths(x(p[0]))).y((p) => tenths(y(p[1]))).defined((p) => isFinite(p[0] + p[1]));
    this.join("path", name, lists).attr("d", path);
  }

  /** A line across the plot at `y`, or none. */
  level(name, y) {
    this.levels[name] ??= this.picture.append("div").attr("class", `level ${name}`);
    this.levels[name].style("transform", `translateY(${y === undefined ? -9 : Math.round(this.y(y))}px)`);
  }

  /** Draw everything, once, at the next frame. */
  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = undefined;
      this.#paint();
      this.xTicks.call(this.xAxis.ticks(d3.axisBottom(this.x), Math.max(this.width / 75, 2)));
      this.yTicks.call(this.yAxis.ticks(d3.axisLeft(this.y), this.height / 70));
      // A label at the right edge would run into the next plot's first.
      this.xTicks.selectAll("text").attr("display", (at) => (this.x(at) > this.width - 10 ? "none" : null));
      this.yTicks.selectAll("text").attr("display", this.labelsY ? null : "none");
      this.xTitle.text(this.xAxis.title);
      this.yTitle.text(this.labelsY ? this.yAxis.title : "");
      this.mark();
    });
  }

  /** Show other [raster, colours] pairs, at once. */
  show(layers) {
    this.layers = layers;
    if (!this.frame) this.#paint();
  }

  #paint() {
    this.canvas.getContext("2d").clearRect(0, 0, this.canvas.width, this.canvas.height);
    for (const [raster, colours] of this.layers) {
      paint(this.canvas, raster, colours, this.xAxis.domain, this.yAxis.domain);
    }
  }

  #resize(frame) {
    const { left, right, top, bottom } = this.margin;
    const width = (this.width = Math.max(frame.clientWidth - left - right, 1));
    const height = (this.height = Math.max(frame.clientHeight - top - bottom, 1));
    this.canvas.width = Math.ceil(width * devicePixelRatio);
    this.canvas.height = Math.ceil(height * devicePixelRatio);
    for (const [name, pixels] of Object.entries({ left, top, width, height })) {
      this.picture.style(name, `${pixels}px`);
    }
    this.surface.attr("width", width).attr("height", height);
    this.xTicks.attr("transform", `translate(0,${height})`);
    this.xTitle.attr("x", width / 2).attr("y", height + 32);
    this.yTitle.attr("transform", `translate(-39,${height / 2}) rotate(-90)`);
    this.redraw();
  }
}
