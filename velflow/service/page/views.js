// What the page shows of jobs and runs.

import { element } from "./dom.js";

const TRIGGERS = {
  request: "on request",
  schedule: "on schedule",
  new_input: "for new input",
  resume: "to resume",
  retry: "to try again",
};

const words = (name) => name.replaceAll("_", " ");
const pill = (state) => element("span", { class: `pill ${state}` }, words(state));
const isFine = (state) => ["succeeded", "done", "up_to_date"].includes(state);
const flagged = (state, warnings) => (isFine(state) && warnings.length ? "warnings" : state);
const runPill = (run) => pill(run.stopping ? "stopping" : flagged(run.state, run.warnings));
const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
const caution = (text) => text && element("p", { class: "caution" }, text);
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

function reportLinks(run, survey = null) {
  const reports = run.reports.filter((report) => report.survey === survey);
  return reports.map(({ name, url }) =>
    element(
      "a",
      { class: "button", href: `.${url}`, target: "_blank", rel: "noopener" },
      reports.length > 1 ? `Open ${name.split(".").at(-1)}` : "Open report",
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
  const text = step ? [step.survey, step.name, counts].filter(Boolean).join(": ") : "Checking the job";
  return element("div", { class: "activity" }, bar, remark(text));
}

// Out-of-date steps, except where the last run failed: its error is shown there instead.
function staleSteps({ stale, last_run: last }) {
  const fine = last?.surveys.filter(({ state }) => isFine(state)).map(({ name }) => name);
  return (stale ?? []).filter(({ survey }) => isFine(last?.state) || fine?.includes(survey));
}

const isStale = (job) => staleSteps(job).length > 0;

function staleness(job) {
  const [{ survey, step, reason }, ...others] = staleSteps(job);
  const where = [survey, step].filter(Boolean).join(", ");
  const more = others.length ? ` (and ${counted(others.length, "more step")})` : "";
  return `Out of date: ${where && `${where}: `}${reason}${more}`;
}

function jobPill(job) {
  const run = job.active_run ?? job.last_run;
  if (job.error) return pill("broken");
  if (isStale(job) && isFine(run.state)) return pill("out_of_date");
  return run ? runPill(run) : pill("not_run");
}

export function jobCard(job, isChosen) {
  const { active_run: active, last_run: last } = job;
  const fact = (name, ...value) => [element("dt", {}, name), element("dd", {}, ...value)];
  const withWarnings = last?.warnings.length && `, with ${counted(last.warnings.length, "warning")}`;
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
      jobPill(job),
      element("button", action, active ? "Cancel" : "Run"),
    ),
    element(
      "dl",
      {},
      fact("File", job.file),
      job.schedule && fact("Runs", schedule(job)),
      job.next_run && fact("Next", moment(job.next_run, job.schedule.timezone)),
      last && fact("Last", moment(last.finished), `, ${words(last.state)}`, withWarnings),
      !active && last?.retry_at && fact("Retry", moment(last.retry_at)),
    ),
    problem(job.error ?? (active ? null : last?.error)),
    job.warnings.map(caution),
    isStale(job) && caution(staleness(job)),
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
    element("td", { class: "narrow" }, pill(flagged(step.state, step.warnings))),
    element(
      "td",
      {},
      isRunning ? [bar, remark(counts)] : result,
      remark(step.reason && `Why: ${step.reason}`),
      remark(step.notes.join(" ")),
    ),
    element("td", { class: "number" }, step.seconds != null && span(step.seconds)),
  );
}

function surveyRow(run, survey, isChosen) {
  const steps = run.steps.filter((step) => step.survey === survey.name);
  const warnings = steps.flatMap((step) => step.warnings);
  const address = `${link(run.job, run.id)}&${new URLSearchParams({ survey: survey.name })}`;
  return element(
    "tr",
    { "data-survey": survey.name, "aria-current": isChosen && "true" },
    element("th", { scope: "row" }, element("a", { href: address }, survey.name)),
    element("td", { class: "narrow" }, pill(flagged(survey.state, warnings))),
    element("td", {}, problem(survey.error) || workDone(survey.state, steps)),
    element("td", { class: "number" }, reportLinks(run, survey.name)),
  );
}

// Running and failed surveys come first. The steps of one survey are shown.
function surveysAndSteps(run, chosenName) {
  const urgency = ({ state }) => ["failed", "running"].indexOf(state);
  const surveys = run.surveys.toSorted((a, b) => urgency(b) - urgency(a));
  const chosen = surveys.find(({ name }) => name === chosenName) ?? surveys[0];
  const steps = run.steps.filter((step) => !chosen || step.survey === chosen.name);
  const rows = surveys.map((survey) => surveyRow(run, survey, survey === chosen));
  return [
    chosen && element("div", { class: "surveys" }, element("table", {}, element("tbody", {}, rows))),
    chosen && steps.length > 0 && element("h2", {}, `Steps of ${chosen.name}`),
    element("table", { class: "steps" }, element("tbody", {}, steps.map(stepRow))),
  ];
}

function workDone(state, steps) {
  const done = steps.filter((step) => step.state === "done").length;
  if (!steps.length) return "";
  return state === "succeeded" && !done ? "nothing to do" : `${done} of ${steps.length} steps`;
}

export function runPanel(job, run, log, survey) {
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
    problem(run.surveys.some(({ error }) => error) ? run.error?.split("\n")[0] : run.error),
    run.warnings.length > 0 && element("div", { class: "cautions" }, run.warnings.map(caution)),
    surveysAndSteps(run, survey),
    log && element("pre", { id: "log", tabindex: 0, "aria-label": "Log" }, log),
  );
}

function historyRow(run, isChosen) {
  return element(
    "tr",
    { "aria-current": isChosen && "true" },
    element("th", { scope: "row" }, element("a", { href: link(run.job, run.id) }, `Run ${run.id}`)),
    element("td", { class: "narrow" }, runPill(run)),
    element("td", {}, moment(run.started ?? run.queued), ` ${TRIGGERS[run.trigger]}`),
    element("td", {}, workDone(run.state, run.steps)),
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
    counted(jobs.length, "job"),
    count("running", (job) => job.active_run?.state === "running"),
    count("failed", (job) => ["failed", "timed_out"].includes(job.last_run?.state)),
    count("with warnings", (job) => job.last_run?.warnings.length),
    count("out of date", isStale),
    count("broken", (job) => job.error),
  ]
    .filter(Boolean)
    .join(" · ");
}
