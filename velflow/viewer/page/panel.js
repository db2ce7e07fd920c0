// The semblance panel, where picks are added, dragged and deleted.

import { Axis, Plot } from "./plot.js";
import { colourMap, nearest, valueAt } from "./raster.js";

const GRIP_PIXELS = 10;
const CAUSE_BAR_PIXELS = 7;
const CAUSE_LABEL_PIXELS = 14;
// An edit stands for the automatic picks within this share of its reach in time.
const REPLACED_WITHIN = 0.15;
// The power brings out weak primaries beside strong multiples.
const SEMBLANCE = colourMap((share) => d3.interpolateInferno(share ** 0.7), 0, 1);

export class Panel {
  /** `page` has the `picks` to show, `preview(picks)`, `commit(picks)` and `point(cursor, words)`. */
  constructor(survey, time, page) {
    Object.assign(this, { survey, page });
    this.axis = new Axis(`Velocity (${survey.unit}/s)`);
    this.axis.reset(survey.velocityRange, survey.usualVelocities);
    const plot = (this.plot = new Plot("#panel", this.axis, time, { labelsY: true }));
    plot.mark = () => this.mark();
    this.advice = plot.surface.append("title");
    this.#makeDraggable();
    plot.makeZoomable();
    plot.on("mousemove", (velocity, seconds) => this.#point(velocity, seconds));
    plot.on("mouseleave", () => this.#hover());
    plot.on("click", (velocity, seconds) => this.add(...(this.#handleAt(velocity, seconds)?.pick ?? [seconds, velocity])));
    plot.on("contextmenu", (velocity, seconds) => {
      d3.event.preventDefault();
      this.remove(this.#handleAt(velocity, seconds));
    });
  }

  /** `cmp` is the server's answer for one CMP, or nothing. */
  show(cmp) {
    this.cmp = cmp;
    this.plot.show(cmp ? [[cmp.panel, { ...SEMBLANCE, high: cmp.panel.clip }]] : []);
    this.mark();
  }

  /** The functions that follow from the picks, or nothing. */
  showCorrection(correction) {
    this.correction = correction;
    this.mark();
  }

  /** The value at `seconds` of a function on the field's times. */
  sample(values, seconds) {
    return values[nearest(this.survey.fieldTime, seconds)];
  }

  add(seconds, velocity) {
    if (this.cmp) this.page.commit(this.#with(this.page.picks, this.survey.snapped(seconds, velocity)));
  }

  /** An edit goes. An automatic pick gives way to the straight line between its neighbours. */
  remove(handle = this.near) {
    if (!handle || this.isDragging) return;
    this.near = undefined;
    const [seconds] = handle.pick;
    if (handle.isEdited) return this.page.commit(this.page.picks.filter(([time]) => time !== seconds));
    const times = this.#handles().map(({ pick }) => pick[0]).sort(d3.ascending);
    const at = times.indexOf(seconds);
    const around = [times[at - 1], times[at + 1]].filter((time) => time !== undefined);
    if (!around.length || !this.correction) return;
    const velocities = around.map((time) => this.sample(this.correction.velocity, time));
    this.add(seconds, around.length > 1 ? d3.scaleLinear().domain(around).range(velocities)(seconds) : velocities[0]);
  }

  mark() {
    const { plot, cmp, correction, survey } = this;
    const { x, y } = plot;
    const spans = correction?.impossible ?? [];
    plot.join("rect", "impossible", spans).attr("width", plot.width)
      .attr("y", ([top]) => y(top) - 1).attr("height", ([top, bottom]) => y(bottom) - y(top) + 2);
    // Below the last edit the function falls back to the automatic one, often too steeply.
    const lastEdit = this.page.picks.at(-1)?.[0];
    const seen = spans.filter(([top, bottom]) => y(bottom) > 0 && y(top) < plot.height);
    plot.join("text", "warning", seen.slice(0, 1))
      .text(([top]) => `Impossible interval velocity${top >= lastEdit ? ": add a pick below" : ""}`)
      .attr("x", plot.width - 6).attr("y", ([top]) => Math.min(Math.max(y(top), 0) + 13, plot.height - 4));

    this.#markCauses();

    // A point every other pixel is enough, and keeps a drag quick.
    const [first, last] = plot.yAxis.domain.map((time) => nearest(survey.fieldTime, time));
    const samples = [...d3.range(first, last, Math.ceil((2 * (last - first + 1)) / plot.height)), last];
    const curves = (...all) => all.filter(Boolean).map((v) => samples.map((at) => [v[at], survey.fieldTime[at]]));
    plot.lines("neighbour", curves(...(correction?.neighbours ?? [])));
    const rightEdge = x.invert(plot.width - 1);
    plot.lines("interval", curves(correction?.interval.map((velocity) => Math.min(velocity, rightEdge))));
    plot.lines("automatic", curves(cmp?.automatic));
    plot.lines("revised", curves(correction?.velocity));
    this.markPicks();
  }

  markPicks() {
    const { plot } = this;
    const { x, y } = plot;
    const handles = this.#handles();
    for (const [name, isEdited] of [["automatic", false], ["edited", true]]) {
      plot.join("circle", name, handles.filter((handle) => handle.isEdited === isEdited)).raise()
        .attr("r", isEdited ? 5.5 : 4.5).attr("cx", ({ pick }) => x(pick[1])).attr("cy", ({ pick }) => y(pick[0]))
        .classed("near", ({ pick }) => String(pick) === String(this.near?.pick));
    }
  }

  /** A bar at the left edge beside each stretch that is not trusted, named if there is room. */
  #markCauses() {
    const { plot, survey } = this;
    const doubt = this.correction?.doubt ?? [];
    const edge = (sample) => Math.min(Math.max(plot.y(survey.fieldTime[0] + (sample - 0.5) * survey.step), 0), plot.height);
    const starts = d3.range(doubt.length + 1).filter((at) => doubt[at] !== doubt[at - 1]);
    const spans = d3.pairs(starts, (first, end) => ({ cause: survey.causes[doubt[first]], top: edge(first), bottom: edge(end) }))
      .filter(({ cause, top, bottom }) => cause && bottom > top);
    plot.join("rect", "cause", spans).attr("width", CAUSE_BAR_PIXELS).attr("fill", ({ cause }) => cause.colour)
      .attr("y", ({ top }) => top).attr("height", ({ top, bottom }) => bottom - top);
    plot.join("text", "cause-name", spans.filter(({ top, bottom }) => bottom - top >= CAUSE_LABEL_PIXELS))
      .text(({ cause }) => cause.name).attr("x", CAUSE_BAR_PIXELS + 4).attr("y", ({ top, bottom }) => (top + bottom) / 2 + 4);
  }

  #handles() {
    if (!this.cmp) return [];
    const { picks } = this.page;
    const { timeReach } = this.survey;
    const times = picks.map(([time]) => time);
    const isOverruled = (at) =>
      times.some((time) => Math.abs(time - at) <= REPLACED_WITHIN * timeReach) ||
      d3.pairs(times).some(([above, below]) => above < at && at < below && below - above <= 2 * timeReach);
    const standing = this.cmp.picks.filter(([at]) => !isOverruled(at));
    return [
      ...picks.map((pick) => ({ pick, isEdited: true })),
      ...standing.map((pick) => ({ pick, isEdited: false })),
    ];
  }

  #handleAt(velocity, seconds) {
    const { x, y } = this.plot;
    const distance = ({ pick }) => Math.hypot(x(pick[1]) - x(velocity), y(pick[0]) - y(seconds));
    return this.#handles().filter((h) => distance(h) <= GRIP_PIXELS).sort((a, b) => distance(a) - distance(b))[0];
  }

  /** `picks` and one more, which takes the place of any on its sample. */
  #with(picks, pick) {
    const others = picks.filter(([time]) => Math.abs(time - pick[0]) > 0.97 * this.survey.step);
    return [...others, pick].sort((a, b) => a[0] - b[0]);
  }

  #makeDraggable() {
    const { plot, page } = this;
    let others;
    const gripped = () => {
      const handle = this.#handleAt(plot.x.invert(d3.event.x), plot.y.invert(d3.event.y));
      return handle && { handle, x: plot.x(handle.pick[1]), y: plot.y(handle.pick[0]) };
    };
    const dragged = () => {
      const { subject, x, y } = d3.event;
      if (!this.isDragging && Math.hypot(x - subject.x, y - subject.y) <= 3) return; // still a click
      if (!this.isDragging) others = page.picks.filter((pick) => String(pick) !== String(subject.handle.pick));
      this.isDragging = true;
      const pick = this.survey.snapped(plot.y.invert(y), plot.x.invert(x));
      this.near = { pick, isEdited: true };
      page.preview(this.#with(others, pick));
      this.#tell(pick[1], pick[0]);
    };
    const dropped = () => {
      if (this.isDragging) page.commit(page.picks);
      this.isDragging = false;
    };
    const drag = d3.drag().container(plot.surface.node()).clickDistance(3).subject(gripped);
    plot.surface.call(drag.on("drag", dragged).on("end", dropped));
  }

  #hover(handle) {
    if (this.isDragging || String(handle?.pick) === String(this.near?.pick)) return;
    this.near = handle;
    this.plot.surface.classed("grabs", Boolean(handle));
    this.markPicks();
  }

  #point(velocity, seconds) {
    this.#hover(this.#handleAt(velocity, seconds));
    this.#tell(velocity, seconds);
  }

  #tell(velocity, time) {
    const { survey, cmp, correction } = this;
    const words = [survey.seconds(time), survey.speed(velocity)];
    if (cmp) words.push(`semblance ${valueAt(cmp.panel, velocity, time).toFixed(2)}`);
    if (correction) words.push(`interval ${survey.speed(this.sample(correction.interval, time))}`);
    const cause = correction?.doubt && survey.causes[this.sample(correction.doubt, time)];
    if (cause) words.push(cause.name);
    const isOnBar = cause && this.plot.x(velocity) <= CAUSE_BAR_PIXELS + GRIP_PIXELS;
    this.advice.text(isOnBar ? `${cause.meaning}\n${cause.remedy}` : "");
    this.page.point({ time, velocity }, words);
  }
}
