// The survey's plot: a section or a time slice of the stack, with velocity or confidence over it.

import { ask, find, latest } from "./api.js";
import { Axis, Plot } from "./plot.js";
import { SEISMIC, cellAt, colourMap, extentOf, valueAt } from "./raster.js";

const SETTLING_MILLISECONDS = 150;
const tinted = (colour, opacity) => Object.assign(d3.rgb(colour), { opacity });
// What can be trusted is left clear, so that the eye goes to the rest.
const DOUBT_TINTS = [tinted("#ff3b1f", 0.34), tinted("#ffc21f", 0.16), tinted("#ffe9a0", 0)];

export class Overview {
  #layers = {};

  /** `page` gives the current `index`, and has `go(index)` and `point(cursor, words)`. */
  constructor(survey, edits, time, page) {
    Object.assign(this, { survey, edits, time, page });
    this.axes = survey.keys.map((key, axis) => {
      const numbers = Float64Array.from(new Set(survey.places[axis])).sort();
      const title = key[0].toUpperCase() + key.slice(1);
      return new Axis(title, extentOf(numbers), { format: "d", isWhole: true });
    });
    this.sliceTime = d3.mean(time.full);
    this.plot = new Plot("#survey", this.axes.at(-1), time, { labelsY: true });
    this.plot.mark = () => this.#mark();
    this.plot.makeZoomable();
    this.plot.on("click", (x, y) => page.go(survey.nearest(this.#placeAt(x, y))));
    this.plot.on("mousemove", (x, y) => this.#point(x, y));
    this.loadStack = this.#loader("stack", () => survey.hasStack && "stack");
    this.loadOverlay = this.#loader("overlay", () => find("#overlay").value);
    this.#wireControls();
    this.#recut();
  }

  get cut() {
    return this.survey.is3d ? find("#cut").value : "line";
  }

  /** The axis of a place that runs across the plot. */
  get across() {
    return this.cut === "crossline" ? 0 : this.axes.length - 1;
  }

  get place() {
    return this.survey.placeOf(this.page.index);
  }

  /** The number of the inline or the crossline that is shown. */
  get line() {
    return ["inline", "crossline"].includes(this.cut) ? this.place[1 - this.across] : null;
  }

  load() {
    this.loadedLine = this.line;
    this.loadStack();
    this.loadOverlay();
  }

  /** Follow the page to another CMP. */
  follow() {
    this.axes.forEach((axis, index) => {
      const number = this.place[index];
      if (number < axis.domain[0] || number > axis.domain[1]) axis.reveal(number);
    });
    if (this.line !== this.loadedLine) this.load();
    this.#mark();
  }

  sliceAt(seconds) {
    if (this.cut !== "slice") return;
    this.sliceTime = seconds;
    this.#recut();
  }

  #wireControls() {
    find("#cut").onchange = ({ target }) => (target.blur(), this.#recut());
    find("#overlay").onchange = ({ target }) => (target.blur(), this.loadOverlay());
    if (!this.survey.hasConfidence) find("#overlay [value=confidence]").remove();
    if (!this.survey.hasStack) find("#overlay [value='']").remove();
    let timer;
    for (const axis of this.axes) {
      axis.listeners.add(() => {
        clearTimeout(timer);
        if (Object.values(this.#layers).every((layer) => !layer || layer.isWhole)) return;
        timer = setTimeout(() => this.load(), SETTLING_MILLISECONDS);
      });
    }
  }

  #recut() {
    const isMap = this.cut === "slice";
    if (this.cut !== this.loadedCut) this.#layers = {};
    this.loadedCut = this.cut;
    this.plot.isMap = isMap;
    this.plot.setAxes(this.axes[this.across], isMap ? this.axes[0] : this.time);
    find("#cut [value=slice]").textContent = `Slice at ${this.survey.seconds(this.sliceTime)}`;
    this.#show();
    this.page.markSlice(isMap ? this.sliceTime : undefined);
    this.load();
  }

  #loader(role, variableOf) {
    const keep = (raster) => ((this.#layers[role] = raster), this.#show());
    const load = async () => {
      const [variable, cut] = [variableOf(), this.cut];
      if (!variable) return keep();
      // Beyond what is seen, so that a short pan finds a picture there.
      const ranges = this.axes.map(({ domain: [a, b] }) => [a - (b - a) / 4, b + (b - a) / 4]);
      if (this.line !== null) ranges[1 - this.across] = [this.line, this.line];
      const time = cut === "slice" ? this.sliceTime : null;
      const raster = await ask("overview", { variable, ranges, across: this.across, time });
      if (cut === this.cut) keep({ ...raster, variable });
    };
    return latest(role, load, keep);
  }

  #show() {
    const { stack, overlay } = this.#layers;
    const layers = stack ? [[stack, SEISMIC]] : [];
    find("#scale").hidden = !overlay;
    if (overlay) {
      const isVelocity = overlay.variable === "velocity";
      const ends = isVelocity ? overlay.range : [0, 1];
      const doubt = d3.scaleLinear().domain([0, this.survey.trusted, 1]).range(DOUBT_TINTS);
      const hue = isVelocity ? (share) => d3.interpolateSpectral(0.92 * (1 - share)) : doubt;
      const opacityOf = (share) => (isVelocity ? 0.5 : d3.rgb(doubt(share)).opacity);
      const colourAt = (share) => tinted(hue(share), stack ? opacityOf(share) : 1);
      layers.push([overlay, { ...colourMap(colourAt, ...ends), isOverlay: true }]);
      this.#showScale(colourAt, ends);
    }
    this.plot.show(layers);
  }

  #showScale(colourAt, ends) {
    const [low, bar, high] = find("#scale").children;
    [low.textContent, high.textContent] = ends.map(d3.format(",.0f"));
    const context = bar.getContext("2d");
    context.fillStyle = "#888"; // as the stack, on average
    context.fillRect(0, 0, bar.width, 1);
    for (let pixel = 0; pixel < bar.width; pixel++) {
      context.fillStyle = colourAt(pixel / (bar.width - 1));
      context.fillRect(pixel, 0, 1, 1);
    }
  }

  #placeAt(x, y) {
    return this.plot.isMap ? [y, x] : this.place.with(this.across, x);
  }

  #point(x, y) {
    const { survey, plot } = this;
    const words = [survey.nameOf(this.#placeAt(x, y).map(Math.round))];
    words.push(survey.seconds(plot.isMap ? this.sliceTime : y));
    const { overlay } = this.#layers;
    const value = overlay?.x.length ? valueAt(overlay, x, y) : undefined;
    if (value !== undefined) {
      words.push(overlay.variable === "velocity" ? survey.speed(value) : `confidence ${value.toFixed(2)}`);
      const cause = survey.causes[overlay.doubt?.[cellAt(overlay, x, y)]];
      if (cause) words.push(cause.name);
    }
    this.page.point(plot.isMap ? {} : { time: y }, words);
  }

  #mark() {
    const { plot, place, across, line } = this;
    const here = [plot.yAxis.domain.map((y) => [place[across], y])];
    if (plot.isMap) here.push(plot.xAxis.domain.map((x) => [x, place[0]]));
    plot.lines("here", here);
    const points = this.edits.all.flatMap((edit) => {
      if (plot.isMap) return [edit.place.toReversed()];
      const isOnLine = line === null || edit.place[1 - across] === line;
      return isOnLine ? edit.picks.map(([time]) => [edit.place[across], time]) : [];
    });
    const { x, y } = plot;
    plot.join("circle", "edited", points).attr("r", 3.5).attr("cx", (p) => x(p[0])).attr("cy", (p) => y(p[1]));
  }
}
