// The plots of traces at one CMP: its gather, the corrected gather, and the nearby stacks.

import { Axis, Plot } from "./plot.js";
import { SEISMIC, extentOf } from "./raster.js";

const CURVE_POINTS = 40;

export class Traces {
  /** `page` has `point(cursor, words)`, `sliceAt(time)` and the `panel`. */
  constructor(survey, time, page) {
    Object.assign(this, { survey, page });
    this.offset = new Axis(`Offset (${survey.unit})`, [0, survey.widestOffset]);
    this.gather = new Plot("#gather", this.offset, time);
    this.corrected = new Plot("#corrected", this.offset, time);
    for (const plot of [this.gather, this.corrected]) {
      plot.on("click", (_, seconds) => page.sliceAt(seconds));
      plot.on("mousemove", (offset, seconds) => {
        const words = [survey.seconds(seconds), `offset ${d3.format(",.4~r")(offset)} ${survey.unit}`];
        page.point({ time: seconds, velocity: plot === this.corrected ? this.#picked(seconds) : undefined }, words);
      });
    }

    // Each factor on the velocities has one unit of this axis.
    const { factors } = survey;
    this.factor = new Axis("Change of velocity (%)", [0, factors.length]);
    this.factor.tickValues = factors.map((_, index) => index + 0.5);
    this.factor.label = (at) => d3.format("+d")(100 * (factors[Math.floor(at)] - 1)).replace("+0", "0");
    this.stacks = new Plot("#stacks", this.factor, time);
    this.stacks.mark = () =>
      this.stacks.lines("divider", d3.range(1, factors.length).map((at) => time.domain.map((t) => [at, t])));
    const velocityAt = (at, seconds) => this.#picked(seconds) * factors[Math.floor(at)];
    this.stacks.on("click", (at, seconds) => {
      if (velocityAt(at, seconds)) page.panel.add(seconds, velocityAt(at, seconds));
    });
    this.stacks.on("mousemove", (at, seconds) => {
      const velocity = velocityAt(at, seconds);
      if (velocity) page.point({ time: seconds, velocity }, [survey.seconds(seconds), survey.speed(velocity), "click to pick"]);
    });
    this.plots = [this.gather, this.corrected, this.stacks];
    for (const plot of this.plots) plot.makeZoomable();
  }

  show(plot, raster) {
    if (plot === this.gather && raster?.x.length && !this.hasRange) {
      // One range for the whole survey keeps the picture still from one CMP to the next.
      const [nearest, farthest] = extentOf(raster.x);
      const end = Math.max(farthest, this.survey.widestOffset);
      this.offset.reset([Math.min(nearest, 0), end], [0, end]);
      this.hasRange = true;
    }
    plot.show(raster ? [[raster, SEISMIC]] : []);
  }

  /** Draw the moveout of a zero-offset `time` at a `velocity` on the gather, or none. */
  markMoveout({ time, velocity }, eta = 0) {
    const [first, last] = this.offset.domain;
    const points = d3.range(CURVE_POINTS + 1).map((index) => {
      const offset = first + ((last - first) * index) / CURVE_POINTS;
      const square = (offset / velocity) ** 2;
      const bend = (2 * eta * square ** 2) / (time ** 2 + (1 + 2 * eta) * square) || 0;
      return [offset, Math.sqrt(time ** 2 + square - bend)];
    });
    this.gather.lines("moveout", velocity && time >= 0 ? [points] : []);
  }

  #picked(seconds) {
    const { panel } = this.page;
    return panel.correction && panel.sample(panel.correction.velocity, seconds);
  }
}
