// Asks the API for its state once a second, and passes on what the user clicks.

import { element, show } from "./dom.js";
import { historyPanel, jobCard, runPanel, tally } from "./views.js";

const REFRESH_MILLISECONDS = 1000;
const LOG_BYTES = 200_000;
const RUNS_AT_A_TIME = 10;
const MOST_RUNS = 1000;
const TOKEN = "velflow-token";

const find = (selector) => document.querySelector(selector);
let runsShown = RUNS_AT_A_TIME;
let latestRefresh = 0;
let refusal = "";

class SignInNeeded extends Error {}

async function ask(path, method = "GET") {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(path, {
    method,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
  });
  if (response.status === 401) throw new SignInNeeded();
  if (!response.ok) throw new Error((await response.json()).detail);
  return response;
}

const askJson = async (path, method) => (await ask(path, method)).json();

function notify(text) {
  find("#notice").textContent = text;
  find("#notice").hidden = !text;
}

async function load() {
  const chosen = new URLSearchParams(location.hash.slice(1));
  const jobs = await askJson("api/jobs");
  const job =
    jobs.find(({ id }) => id === chosen.get("job")) ?? jobs.find((each) => each.last_run) ?? jobs[0];
  if (!job) return { jobs };
  const runs = await askJson(`api/runs?${new URLSearchParams({ job: job.id, limit: runsShown })}`);
  const wanted = Number(chosen.get("run"));
  const run =
    runs.find(({ id }) => id === wanted) ??
    (wanted ? await askJson(`api/runs/${wanted}`).catch(() => runs[0]) : runs[0]);
  const log = run && (await (await ask(`api/runs/${run.id}/log?offset=-${LOG_BYTES}`)).text());
  return { jobs, job, runs, run, log, survey: chosen.get("survey") };
}

function render({ jobs, job, runs, run, log, survey }) {
  const before = find("#log");
  const followsLog = !before || before.scrollHeight - before.scrollTop - before.clientHeight < 24;
  const none = element("p", { class: "panel empty" }, "Put a job file in the service's directory.");
  const hasMore = runs?.length === runsShown && runsShown < MOST_RUNS;
  find("#tally").textContent = tally(jobs);
  show(find("#jobs"), job ? jobs.map((each) => jobCard(each, each === job)) : [none]);
  show(find("#detail"), [run && runPanel(job, run, log, survey), job && historyPanel(job, runs, run, hasMore)]);
  if (followsLog) find("#log")?.scrollTo(0, find("#log").scrollHeight);
}

function askForToken() {
  if (sessionStorage.getItem(TOKEN)) notify("That is not the token.");
  sessionStorage.removeItem(TOKEN);
  find("main").hidden = true;
  find("#sign-in").hidden = false;
  find("#token").focus();
}

async function refresh() {
  const mine = ++latestRefresh;
  try {
    const state = await load();
    if (mine !== latestRefresh) return;
    find("#sign-in").hidden = true;
    find("main").hidden = false;
    notify(refusal);
    render(state);
  } catch (error) {
    if (mine !== latestRefresh) return;
    if (error instanceof SignInNeeded) return askForToken();
    notify(`The service does not answer, so this page is out of date. ${error.message}`);
  }
  setTimeout(() => mine === latestRefresh && refresh(), REFRESH_MILLISECONDS * (document.hidden ? 10 : 1));
}

document.addEventListener("click", async ({ target }) => {
  refusal = "";
  if (target.dataset.more !== undefined) {
    runsShown = Math.min(runsShown * 3, MOST_RUNS);
    refresh();
  } else if (target.dataset.post) {
    target.disabled = true;
    try {
      const run = await askJson(target.dataset.post, "POST");
      location.hash = new URLSearchParams({ job: run.job });
    } catch (error) {
      refusal = error.message;
    }
    refresh();
  }
});

find("#sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold other characters, and no token does.
  sessionStorage.setItem(TOKEN, find("#token").value.trim().replace(/[^!-~]/g, "?"));
  find("#token").value = "";
  refresh();
});

addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
