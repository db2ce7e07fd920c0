"""The status page in a real browser, on a service that requires a token."""

import os
import signal
from pathlib import Path

import httpx
import pytest

from tests.jobs.surveys import SCAN_JOB, WHOLE_JOB, write_survey
from tests.service.serving import TOKEN, Service, group_of, put

MARKUP = "<img src=x onerror=alert(1)><b>bold"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    write_survey(folder / "raw/a.sgy")
    put(folder / "line.yaml", f"name: Line 7 {MARKUP}\n{WHOLE_JOB}")
    put(folder / "broken.yaml", SCAN_JOB.replace("- ingest", f"- {MARKUP}"))
    put(folder / "lost #1?.yaml", f"inputs: {MARKUP}.sgy\nsteps: [ingest]\n")
    schedule = "schedule: {cron: 30 2 29 2 *, timezone: Europe/Oslo, settle: 0}\n"
    put(folder / "survey.yaml", f"name: Northern survey\n{SCAN_JOB}{schedule}")
    with Service(folder, TOKEN) as service:
        yield service


def photograph(page, name):
    """Set VELFLOW_SCREENSHOTS to a directory to see what the tests see."""
    if folder := os.environ.get("VELFLOW_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def sign_in(page, token):
    page.get_by_label("token").fill(token)
    page.get_by_role("button", name="Sign in").click()


def test_a_run_is_started_followed_and_its_report_opened(guarded, browser_page):
    page = browser_page
    page.goto(guarded.url)
    sign_in(page, "not-the-right-token")
    page.get_by_text("That is not the token.").wait_for()
    photograph(page, "sign-in")
    sign_in(page, TOKEN)

    # A run that fails, with markup in its error and its log.
    page.locator('[data-job="lost #1?"]').get_by_role("button", name="Run").click()
    page.locator("#run .heading .failed").wait_for()
    assert f"{MARKUP}.sgy does not exist" in page.inner_text("#log")
    assert MARKUP in page.inner_text('[data-job="broken"] .problem')
    assert page.locator('[data-job="broken"] button').is_disabled()
    assert page.inner_text('[data-job="line"] h2') == f"Line 7 {MARKUP}"
    assert "Feb 29" in page.inner_text('[data-job="survey"]')
    assert page.locator("main img, main b").count() == 0
    photograph(page, "failed")

    # A run that is held up in a step, so that the page cannot miss it, and then goes on.
    page.locator('[data-job="line"]').get_by_role("button", name="Run").click()
    run = guarded.until("/api/jobs/line", lambda job: job["active_run"])["active_run"]["id"]
    guarded.until(f"/api/runs/{run}", lambda run: any(step["progress"] for step in run["steps"]))
    os.killpg(guarded.pid_of(run), signal.SIGSTOP)
    page.locator("#run .steps progress").wait_for()
    photograph(page, "running")
    os.killpg(guarded.pid_of(run), signal.SIGCONT)
    page.locator("#run .heading .succeeded").wait_for()
    assert page.locator("#run .steps .done").count() == 5
    assert "Ran 5 of 5 steps" in page.inner_text("#log")
    photograph(page, "succeeded")

    with page.expect_popup() as opened:
        page.get_by_role("link", name="Open report").click()
    report = opened.value
    report.wait_for_load_state()
    assert report.evaluate("[...document.images].filter((image) => image.naturalWidth).length") > 1
    assert report.evaluate("origin") == "null" and TOKEN not in report.url
    photograph(report, "report")
    report.close()

    # The run keeps its own report, and the link's key opens that and nothing else.
    (link,) = [each["url"] for each in guarded.get(f"/api/runs/{run}")["reports"]]
    made = (guarded.folder / "report.html").read_bytes()
    (guarded.folder / "report.html").unlink()
    with httpx.Client(base_url=guarded.url, trust_env=False) as stranger:
        assert stranger.get(link).content == made
        for other in (
            link[:-1],
            link.replace(f"/{run}/", "/1/"),
            link.replace("reports/report", "log"),
        ):
            assert stranger.get(other).status_code == 401

    # A run that is cancelled.
    page.locator('[data-job="survey"]').get_by_role("button", name="Run").click()
    run = guarded.until("/api/jobs/survey", lambda job: job["active_run"])["active_run"]["id"]
    pid = guarded.pid_of(run)
    os.killpg(pid, signal.SIGSTOP)
    page.locator('[data-job="survey"]').get_by_role("button", name="Cancel").click()
    guarded.until(f"/api/runs/{run}", lambda run: run["stopping"])
    os.killpg(pid, signal.SIGCONT)
    page.locator("#run .heading .cancelled").wait_for()
    assert group_of(pid) == []


def test_a_form_on_another_origin_cannot_start_a_run(service, guarded, browser_page):
    before = service.history("ready")
    form = f'<form method="post" action="{service.url}/api/jobs/ready/runs"><button>Win'
    browser_page.route(
        f"{guarded.url}/prize", lambda x: x.fulfill(body=form, content_type="text/html")
    )
    browser_page.goto(f"{guarded.url}/prize")
    with browser_page.expect_response("**/runs") as answer:
        browser_page.click("button")
    assert answer.value.status == 403
    assert service.history("ready") == before


@pytest.mark.parametrize("given", [None, "Bearer wrong", f"Bearer {TOKEN}x", TOKEN, b"Bearer \xe9"])
def test_every_route_but_health_refuses_a_wrong_token(guarded, given):
    before = guarded.get("/api/runs")
    headers = {"Authorization": given} if given else {}
    with httpx.Client(base_url=guarded.url, headers=headers, trust_env=False) as stranger:
        for path, methods in guarded.get("/openapi.json")["paths"].items():
            for method in methods:
                answer = stranger.request(method, path.format(job="line", run=1, name="report"))
                assert answer.status_code == (200 if path == "/health" else 401), path
    assert guarded.get("/api/runs") == before


def test_with_a_token_any_host_name_is_served_but_no_foreign_origin(guarded):
    assert guarded.http.get("/api/jobs", headers={"Host": "velflow.example"}).status_code == 200
    foreign = {"Origin": "https://elsewhere.example"}
    assert guarded.http.post("/api/jobs/line/runs", headers=foreign).status_code == 403
