// The page: which CMP is shown, with which picks and settings, and the keys and buttons.

import { ask, busy, find, latest, notify } from "./api.js";
import { Edits } from "./edits.js";
import { Overview } from "./overview.js";
import { Panel } from "./panel.js";
import { Axis } from "./plot.js";
import { Survey } from "./survey.js";
import { Traces } from "./traces.js";

const POLL_MILLISECONDS = 1500;
const PAUSE_MILLISECONDS = 700;
const LONG_STEP = 10;

class Page {
  /** The picks of a drag that has not ended, and those from which it began. */
  #dragged;
  #beforeDrag;
  /** The least trusted CMPs that have been shown, in order. */
  #doubtsSeen = [];

  constructor(survey) {
    this.survey = survey;
    document.body.classList.toggle("is-3d", survey.is3d);
    document.body.classList.toggle("is-one-cmp", survey.count === 1);
    const asked = location.hash.slice(1).split(",").map(parseFloat);
    const isPlace = asked.length === survey.keys.length && asked.every(Number.isFinite);
    this.index = isPlace ? survey.nearest(asked) : survey.start;
    this.edits = new Edits(survey, {
      changed: (place) => this.#editsChanged(place),
      settled: () => (this.overview.loadOverlay(), this.loadCorrection(), this.loadStacks()),
      status: (answer) => this.#statusChanged(answer),
    });
    this.time = new Axis("Time (s)", survey.timeRange);
    this.panel = new Panel(survey, this.time, this);
    this.traces = new Traces(survey, this.time, this);
    this.overview = new Overview(survey, this.edits, this.time, this);
    this.plots = [this.overview.plot, this.panel.plot, ...this.traces.plots];
    this.time.listeners.add(() => (this.point({}), this.markSlice(this.sliceTime)));

    this.loadCmp = this.#loader("", (cmp) => {
      this.panel.show(cmp);
      this.traces.show(this.traces.gather, cmp?.gather);
      find("#facts").textContent = cmp?.facts ?? "";
    });
    this.loadCorrection = this.#loader("/correction", (correction) => {
      this.panel.showCorrection(correction);
      this.traces.show(this.traces.corrected, correction?.gather);
    });
    this.loadStacks = this.#loader("/stacks", (stacks) => this.traces.show(this.traces.stacks, stacks));
    this.#wireHeader();
    this.#wireSettings();
    addEventListener("keydown", (event) => this.#pressed(event));
    find("main").addEventListener("mouseleave", () => this.point({}));
    find("main").addEventListener("pointerdown", () => document.activeElement.blur());
  }

  get place() {
    return this.survey.placeOf(this.index);
  }

  get picks() {
    return this.#dragged ?? this.edits.at(this.place);
  }

  go(index) {
    if (this.#dragged) return;
    if (index !== this.index) this.panel.near = undefined;
    this.index = index;
    // Changing the address is slow, so it waits for a pause.
    clearTimeout(this.addressTimer);
    this.addressTimer = setTimeout(() => history.replaceState(null, "", `#${this.place}`), PAUSE_MILLISECONDS);
    const { first, second } = find("#place").elements;
    [first.value, second.value] = this.place;
    this.overview.follow();
    this.loadCmp();
    this.loadCorrection();
    this.loadStacks();
  }

  preview(picks) {
    this.#dragged = picks;
    this.#beforeDrag ??= this.edits.at(this.place);
    this.panel.markPicks();
    this.loadCorrection();
  }

  commit(picks) {
    const was = this.#beforeDrag;
    this.#dragged = this.#beforeDrag = undefined;
    // The last CMP's panel stays until the next has come, and takes no picks meanwhile.
    if (this.panel.cmp?.index === this.index) this.edits.set(this.place, picks, was);
    else this.#editsChanged();
  }

  /** Show the cursor's time in every plot, its moveout on the gather, and the `words`. */
  point(cursor, words = []) {
    this.cursorTime = cursor.time;
    for (const plot of this.plots) {
      plot.level("cursor", plot.isMap || plot === this.traces.gather ? undefined : cursor.time);
    }
    const eta = this.panel.correction?.eta;
    this.traces.markMoveout(cursor, eta ? this.panel.sample(eta, cursor.time) : 0);
    find("#readout").value = words.join("  ·  ");
  }

  sliceAt(time) {
    this.overview.sliceAt(time);
  }

  markSlice(time) {
    this.sliceTime = time;
    this.traces.corrected.level("slice", time);
  }

  #loader(path, show) {
    const load = async () => {
      const { index, picks, settings } = this;
      show({ ...(await ask(`cmps/${index}${path}`, { picks, settings })), index });
    };
    return latest(`cmp${path}`, load, show);
  }

  #editsChanged(place) {
    if (place && String(place) !== String(this.place)) return this.go(this.survey.nearest(place));
    this.overview.plot.mark();
    this.panel.markPicks();
    this.loadCorrection();
  }

  #statusChanged({ stores, staleness }) {
    Object.assign(find("#stale"), { hidden: !staleness, textContent: "The stack predates the edits: run the job again", title: staleness });
    if (stores === this.survey.stores || this.#dragged) return;
    busy(async () => {
      const facts = await ask("survey");
      // New stores on the same CMPs, as after a run, keep the zoom and the undo history.
      if (facts.layout !== this.survey.layout) return location.reload();
      this.survey.stores = facts.stores;
      this.doubts = undefined;
      this.overview.load();
      this.go(this.index);
    }).catch((error) => notify("status", error.message));
  }

  /** Go to the least trusted CMP that has been neither shown nor edited, or `back` to the last. */
  async #doubt(back) {
    const { survey } = this;
    const seen = this.#doubtsSeen;
    if (back) return seen.length && this.go((seen.length > 1 && seen.pop(), seen.at(-1)));
    this.doubts ??= (await ask("doubts")).indices;
    const edited = this.edits.all;
    const open = this.doubts.filter((index) => edited.every(({ place }) => survey.distance(index, place) > survey.reach / 4));
    if (open.every((index) => seen.includes(index))) seen.length = 0;
    const next = open.find((index) => !seen.includes(index));
    notify("doubt", next === undefined && "Each of the least trusted CMPs has an edit near it.", { kind: "remark" });
    if (next !== undefined) this.go(seen[seen.push(next) - 1]);
  }

  #goToDoubt(back) {
    if (this.survey.hasConfidence) busy(() => this.#doubt(back)).catch((error) => notify("doubt", error.message));
  }

  /** Take the picks of the nearest other edited CMP, to start from. */
  #borrow() {
    const distance = ({ place }) => this.survey.distance(this.index, place);
    const [nearest] = this.edits.all.filter(distance).sort((a, b) => distance(a) - distance(b));
    if (nearest) this.commit(nearest.picks);
  }

  #step(axis, count) {
    this.go(this.survey.stepped(this.index, axis, count));
  }

  #wireHeader() {
    const { survey } = this;
    document.title = `${survey.name} · velflow`;
    find("#name").textContent = survey.name;
    find("#first-key").textContent = this.overview.axes[0].title;
    find("#place").onsubmit = (event) => {
      event.preventDefault();
      const { first, second } = event.target.elements;
      const asked = [first, second].slice(0, survey.keys.length).map(({ value }) => parseFloat(value));
      document.activeElement.blur();
      this.go(asked.every(Number.isFinite) ? survey.nearest(asked) : this.index);
    };
    find("#previous").onclick = () => this.#step(this.overview.across, -1);
    find("#next").onclick = () => this.#step(this.overview.across, 1);
    find("#doubt").onclick = (event) => this.#goToDoubt(event.shiftKey);
    find("#doubt").disabled = !survey.hasConfidence;
    find("#undo").onclick = () => this.edits.undo();
    find("#redo").onclick = () => this.edits.redo();
  }

  #wireSettings() {
    const form = find("#settings");
    const read = () => Object.fromEntries(new FormData(form));
    for (const [name, value] of Object.entries(this.survey.settings)) form.elements[name].value = value;
    this.settings = read();
    // Settings are taken only once the server has checked them.
    const apply = latest("settings", async () => {
      const settings = read();
      await ask("job-lines", settings).catch((error) => {
        const labelOf = (flag, name) => form.elements[name.replace("-", "_")]?.labels[0].firstChild.data ?? flag;
        throw new Error(`${error.message.replace(/--([a-z-]+)/g, labelOf)} The last settings still hold.`);
      });
      this.settings = settings;
      this.go(this.index);
    });
    form.onchange = apply;
    form.onsubmit = (event) => (event.preventDefault(), document.activeElement.blur());
    find("#copy").onclick = latest("copy", async () => {
      const { text } = await ask("job-lines", this.settings);
      const isCopied = await navigator.clipboard?.writeText(text).then(() => true, () => false);
      notify("lines");
      notify("lines", `# ${isCopied ? "Copied. " : ""}Add these keys to the job file's steps.\n${text}`, { kind: "lines" });
    });
  }

  #pressed(event) {
    if (event.target.matches("input, select") || event.altKey || this.#dragged) return;
    const count = event.shiftKey ? LONG_STEP : 1;
    const last = this.survey.keys.length - 1;
    const remove = () => this.panel.remove();
    const actions = event.ctrlKey || event.metaKey
      ? { z: () => (event.shiftKey ? this.edits.redo() : this.edits.undo()), y: () => this.edits.redo() }
      : {
          arrowleft: () => this.#step(last, -count),
          arrowright: () => this.#step(last, count),
          arrowup: () => this.#step(0, -count),
          arrowdown: () => this.#step(0, count),
          n: () => this.#goToDoubt(event.shiftKey),
          c: () => this.#borrow(),
          t: () => this.cursorTime !== undefined && this.sliceAt(this.cursorTime),
          delete: remove,
          backspace: remove,
          0: () => this.plots.forEach((plot) => (plot.xAxis.showAll(), plot.yAxis.showAll())),
        };
    const action = actions[event.key.toLowerCase()];
    if (action) event.preventDefault();
    action?.();
  }
}

busy(async () => {
  const page = new Page(new Survey(await ask("survey")));
  await page.edits.poll();
  page.go(page.index);
  const poll = () => setTimeout(() => page.edits.poll().then(poll), POLL_MILLISECONDS);
  poll();
}).catch((error) => notify("survey", error.message));
