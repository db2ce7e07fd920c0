// What the page shows of jobs and runs.

import { element } from "./dom.js";

const TRIGGERS = {
  request: "on request",
  schedule: "on schedule",
  new_input: "for new input",
  resume: "to resume",
};

const words = (name) => name.replaceAll("_", " ");
const pill = (state) => element("span", { class: `pill ${state}` }, words(state));
const runPill = (run) => pill(run.stopping ? "stopping" : run.state);
const problem = (text) => text && element("p", { class: "problem" }, text);
const remark = (text) => text && element("p", { class: "remark" }, text);
const link = (job, run) => `#${new URLSearchParams(run ? { job, run } : { job })}`;

function span(seconds) {
  const whole = Math.round(seconds);
  if (seconds < 10) return `${Math.max(seconds, 0).toFixed(1)} s`;
  if (whole < 90) return `${whole} s`;
  const minutes = Math.round(whole / 60);
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

function duration(run) {
  if (!run.started) return "";
  return span(((run.finished ? new Date(run.finished) : new Date()) - new Date(run.started)) / 1e3);
}

function moment(iso, timeZone) {
  const format = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };
  let text;
  try {
    const zone = timeZone ? { timeZone, timeZoneName: "short" } : {};
    text = new Date(iso).toLocaleString([], { ...format, hourCycle: "h23", ...zone });
  } catch {
    text = iso; // a zone that the browser does not know
  }
  return element("time", { datetime: iso, title: new Date(iso).toString() }, text);
}

function size(bytes) {
  return bytes >= 1e9 ? `${(bytes / 1e9).toFixed(1)} GB` : `${Math.max(bytes / 1e6, 0.1).toFixed(1)} MB`;
}

function progressBar(step) {
  const { activity, done, total } = step?.progress ?? {};
  const counts = total && `${activity}, ${done.toLocaleString()} of ${total.toLocaleString()} blocks`;
  return [element("progress", { max: total, value: done, "aria-label": "Progress" }), counts];
}

function reportLinks(run) {
  return run.reports.map(({ name, url }) =>
    element(
      "a",
      { class: "button", href: `.${url}`, target: "_blank", rel: "noopener" },
      run.reports.length > 1 ? `Open ${name}` : "Open report",
    ),
  );
}

function schedule({ schedule }) {
  const causes = [
    schedule.cron && `${schedule.described} (${schedule.timezone})`,
    schedule.watch && (schedule.cron ? "when input arrives" : "When input arrives"),
  ];
  return causes.filter(Boolean).join(", and ") || "On request";
}

function activity(run) {
  if (run.state === "queued") return remark(run.waiting ?? "About to start.");
  const step = run.steps.find(({ state }) => state === "running");
  const [bar, counts] = progressBar(step);
  const text = step ? [step.name, counts].filter(Boolean).join(": ") : "Checking the job";
  return element("div", { class: "activity" }, bar, remark(text));
}

export function jobCard(job, isChosen) {
  const { active_run: active, last_run: last } = job;
  const fact = (name, ...value) => [element("dt", {}, name), element("dd", {}, ...value)];
  const action = active
    ? { "data-post": `api/runs/${active.id}/cancel`, disabled: active.stopping }
    : {
        "data-post": `api/jobs/${encodeURIComponent(job.id)}/runs`,
        class: "primary",
        disabled: job.state === "broken",
      };
  return element(
    "article",
    { class: "panel job", "data-job": job.id, "aria-current": isChosen && "true" },
    element(
      "div",
      { class: "heading" },
      element("h2", {}, element("a", { href: link(job.id) }, job.name)),
      job.error ? pill("broken") : active || last ? runPill(active ?? last) : pill("not_run"),
      element("button", action, active ? "Cancel" : "Run"),
    ),
    element(
      "dl",
      {},
      fact("File", job.file),
      job.schedule && fact("Runs", schedule(job)),
      job.next_run && fact("Next", moment(job.next_run, job.schedule.timezone)),
      last && fact("Last", moment(last.finished), `, ${words(last.state)}`),
    ),
    problem(job.error ?? (active ? null : last?.error)),
    active ? activity(active) : remark(job.waiting),
  );
}

function stepRow(step) {
  const [bar, counts] = progressBar(step);
  const isRunning = step.state === "running";
  const result = step.result && `${step.result}, ${step.output ? size(step.bytes_written) : "not stored"}`;
  return element(
    "tr",
    {},
    element("th", { scope: "row", title: step.output }, step.name),
    element("td", { class: "narrow" }, pill(step.state)),
    element("td", {}, isRunning ? [bar, remark(counts)] : result, remark(step.reason && `Why: ${step.reason}`)),
    element("td", { class: "number" }, step.seconds != null && span(step.seconds)),
  );
}

export function runPanel(job, run, log) {
  return element(
    "article",
    { class: "panel", id: "run" },
    element(
      "div",
      { class: "heading" },
      element("h2", {}, `Run ${run.id} of ${job.name}`),
      runPill(run),
      reportLinks(run),
    ),
    element(
      "p",
      { class: "remark" },
      run.started ? "Started " : "Queued ",
      moment(run.started ?? run.queued),
      ` ${TRIGGERS[run.trigger]}`,
      run.started && ` · ${duration(run)}`,
    ),
    remark(run.waiting),
    problem(run.error),
    element("table", { class: "steps" }, element("tbody", {}, run.steps.map(stepRow))),
    log && element("pre", { id: "log", tabindex: 0, "aria-label": "Log" }, log),
  );
}

function historyRow(run, isChosen) {
  const done = run.steps.filter(({ state }) => state === "done").length;
  const isIdle = run.state === "succeeded" && !done;
  const work = isIdle ? "nothing to do" : `${done} of ${run.steps.length} steps`;
  return element(
    "tr",
    { "aria-current": isChosen && "true" },
    element("th", { scope: "row" }, element("a", { href: link(run.job, run.id) }, `Run ${run.id}`)),
    element("td", { class: "narrow" }, runPill(run)),
    element("td", {}, moment(run.started ?? run.queued), ` ${TRIGGERS[run.trigger]}`),
    element("td", {}, run.steps.length > 0 && work),
    element("td", { class: "number" }, duration(run)),
  );
}

export function historyPanel(job, runs, chosen, hasMore) {
  if (!runs.length) return element("p", { class: "panel empty" }, `${job.name} has not run yet.`);
  return element(
    "article",
    { class: "panel", id: "history" },
    element("h2", {}, "History"),
    element("table", {}, element("tbody", {}, runs.map((run) => historyRow(run, run.id === chosen.id)))),
    hasMore && element("button", { "data-more": true }, "Older runs"),
  );
}

export function tally(jobs) {
  const count = (name, test) => jobs.some(test) && `${jobs.filter(test).length} ${name}`;
  return [
    `${jobs.length} ${jobs.length === 1 ? "job" : "jobs"}`,
    count("running", (job) => job.active_run?.state === "running"),
    count("failed", (job) => ["failed", "timed_out"].includes(job.last_run?.state)),
    count("broken", (job) => job.error),
  ]
    .filter(Boolean)
    .join(" · ");
}
