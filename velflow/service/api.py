"""The HTTP routes, and the status page on them."""

import time
from pathlib import Path
from typing import Annotated, Any

import fastapi
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from velflow.service import history
from velflow.service.access import Access
from velflow.service.job_folder import JobFile
from velflow.service.metrics import Metrics
from velflow.service.run_process import read_log
from velflow.service.supervisor import Refusal, Supervisor
from velflow.service.views import Job, Run, Views, report_path
from velflow.service.web_app import Bearer, guarded_app, require_token

_PAGE = Path(__file__).parent / "page"
_STALLED_SECONDS = 60
_LARGEST_ID = 2**62
# The sandbox gives a report an origin of its own, so it can reach neither the API nor the token.
_REPORT_POLICY = (
    "sandbox allow-scripts; default-src 'none'; script-src 'unsafe-inline'; "
    "style-src 'unsafe-inline'; img-src data: blob:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)
_MISSING: dict[int | str, dict[str, Any]] = {404: {"description": "There is no such thing."}}
_REFUSED: dict[int | str, dict[str, Any]] = {409: {"description": "Its state forbids this."}}

RunId = Annotated[int, fastapi.Path(ge=1, le=_LARGEST_ID)]


def create_app(supervisor: Supervisor, access: Access) -> FastAPI:
    """The service's routes and its page."""
    app = guarded_app(access)
    routes = _Routes(supervisor, access)

    @app.exception_handler(Refusal)
    def refuse(_request: Request, refusal: Refusal) -> Response:
        return JSONResponse({"detail": str(refusal)}, 409)

    private = APIRouter(
        dependencies=[Depends(routes.require_token)],
        responses={401: {"description": "The token is missing or wrong."}},
    )
    private.get("/api/jobs")(routes.list_jobs)
    private.get("/api/jobs/{job}", responses=_MISSING)(routes.get_job)
    private.post("/api/jobs/{job}/runs", status_code=202, responses=_MISSING | _REFUSED)(
        routes.start_run
    )
    private.get("/api/runs")(routes.list_runs)
    private.get("/api/runs/{run}", responses=_MISSING)(routes.get_run)
    private.post("/api/runs/{run}/cancel", status_code=202, responses=_MISSING | _REFUSED)(
        routes.cancel_run
    )
    private.get("/api/runs/{run}/log", response_class=PlainTextResponse, responses=_MISSING)(
        routes.get_log
    )
    private.get("/metrics", response_class=PlainTextResponse)(routes.get_metrics)
    app.include_router(private)
    app.get("/api/runs/{run}/reports/{name}", response_class=HTMLResponse, responses=_MISSING)(
        routes.get_report
    )
    app.get("/health", responses={503: {"description": "It has stalled."}})(routes.get_health)
    app.get("/", include_in_schema=False)(lambda: FileResponse(_PAGE / "index.html"))
    app.mount("/page", StaticFiles(directory=_PAGE))
    return app


class _Routes:
    """Each docstring is the route's description in the OpenAPI document."""

    def __init__(self, supervisor: Supervisor, access: Access) -> None:
        self._supervisor, self._access, self._lock = supervisor, access, supervisor.lock
        self._views = Views(supervisor, access)

    def require_token(self, bearer: Bearer) -> None:
        require_token(self._access, bearer)

    def list_jobs(self) -> list[Job]:
        """Every job file in the directory, broken ones included."""
        with self._lock:
            return [self._views.job(file) for file in self._supervisor.jobs.values()]

    def get_job(self, job: str) -> Job:
        """One job, with its active run and its last one."""
        with self._lock:
            return self._views.job(self._job(job))

    def start_run(self, job: str) -> Run:
        """Queue a run. Refused if the job is broken, or has a run queued or running."""
        with self._lock:
            return self.get_run(self._supervisor.request_run(self._job(job)))

    def list_runs(
        self,
        job: str | None = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 50,
        before: Annotated[int | None, Query(ge=1, le=_LARGEST_ID)] = None,
    ) -> list[Run]:
        """Runs, newest first: of one job or of all, and with ids below `before`."""
        with self._lock:
            runs = self._supervisor.history.runs(job, limit, before)
            return [self._views.run(run) for run in runs]

    def get_run(self, run: RunId) -> Run:
        """One run, with the progress of each step."""
        with self._lock:
            return self._views.run(self._run(run))

    def cancel_run(self, run: RunId) -> Run:
        """Stop a run. It becomes `cancelled` once all its processes are gone."""
        with self._lock:
            self._supervisor.cancel(self._run(run))
            return self.get_run(run)

    def get_log(
        self, run: RunId, offset: Annotated[int, Query(ge=-_LARGEST_ID, le=_LARGEST_ID)] = 0
    ) -> Response:
        """Up to 1 MB of the log from byte `offset`, which counts from the end if negative.

        The header `Next-Offset` says where to go on.
        """
        with self._lock:
            found = self._run(run)
        text, end = read_log(self._supervisor.runs.log(found), offset, growing=found.is_active)
        return PlainTextResponse(text, headers={"Next-Offset": str(end)})

    def get_report(self, run: RunId, name: str, bearer: Bearer, key: str | None = None) -> Response:
        """A report, as it was when the run ended. The `key` in its `url` stands for the token."""
        if not self._access.opens(report_path(run, name), key):
            self.require_token(bearer)
        with self._lock:
            path = self._supervisor.runs.report(self._run(run), name)
        if path is None or not path.is_file():
            raise HTTPException(404, f"Run {run} has no such report.")
        return FileResponse(path, headers={"Content-Security-Policy": _REPORT_POLICY})

    def get_metrics(self) -> Response:
        """Figures in Prometheus' text format."""
        with self._lock:
            figures = generate_latest(Metrics(self._supervisor))
        return Response(figures, media_type=CONTENT_TYPE_LATEST)

    async def get_health(self, response: Response) -> dict[str, str]:
        """Whether the service is following its jobs. Needs no token."""
        # Asynchronous and without the lock, so that it answers when all else is stuck.
        is_stalled = time.monotonic() - self._supervisor.last_tick > _STALLED_SECONDS
        response.status_code = 503 if is_stalled else 200
        return {"status": "stalled" if is_stalled else "ok"}

    def _job(self, job: str) -> JobFile:
        if (file := self._supervisor.jobs.get(job)) is None:
            raise HTTPException(404, "There is no such job in the service's directory.")
        return file

    def _run(self, run: int) -> history.Run:
        if (found := self._supervisor.history.run(run)) is None:
            raise HTTPException(404, f"There is no run {run} in the history.")
        return found
