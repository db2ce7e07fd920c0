"""The service's figures for Prometheus, read afresh at each scrape."""

from __future__ import annotations

from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from velflow.service.history import RunState
from velflow.service.job_folder import JobFile
from velflow.service.supervisor import Supervisor

# Prometheus keeps the label `job` for the target that it scrapes.
_LABEL = "job_id"
_GAUGES = {
    "broken": "1 if the job's file cannot be used.",
    "stale": "1 if a run would have work to do, as of the last check.",
    "queued": "1 if a run of the job waits to start.",
    "running": "1 if the job is running.",
    "last_run_succeeded": "1 if the newest run that has ended succeeded.",
    "last_run_warnings": "How many warnings that run had.",
    "last_run_duration_seconds": "How long that run took.",
    "last_success_timestamp_seconds": "When a run last succeeded.",
    "next_run_timestamp_seconds": "When the job's schedule is next due.",
}
_ENDINGS = [state for state in get_args(RunState) if state not in ("queued", "running")]


class Metrics(Collector):
    """Collect these under the supervisor's lock."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor

    def collect(self) -> Iterator[Metric]:
        figures = {name: self._figures(file) for name, file in self._supervisor.jobs.items()}
        for figure, meaning in _GAUGES.items():
            gauge = GaugeMetricFamily(f"velflow_job_{figure}", meaning, labels=[_LABEL])
            for job, values in figures.items():
                if (value := values.get(figure)) is not None:
                    gauge.add_metric([job], value)
            yield gauge
        ended = CounterMetricFamily(
            "velflow_runs", "Runs that ended since the service started.", labels=[_LABEL, "state"]
        )
        for job in figures:
            for state in _ENDINGS:
                ended.add_metric([job, state], self._supervisor.runs.ended[job, state])
        yield ended

    def _figures(self, file: JobFile) -> dict[str, float | None]:
        runs = self._supervisor.history.runs(file.id, 2)
        figures: dict[str, float | None] = {
            "broken": file.error is not None,
            "queued": any(run.state == "queued" for run in runs),
            "running": any(run.state == "running" for run in runs),
            "last_success_timestamp_seconds": self._supervisor.history.marks(file.id).last_success,
            "next_run_timestamp_seconds": self._supervisor.next_run(file),
        }
        if (stale := self._supervisor.stale_steps(file)) is not None:
            figures["stale"] = bool(stale)
        if last := next((run for run in runs if not run.is_active), None):
            figures["last_run_succeeded"] = last.state == "succeeded"
            figures["last_run_warnings"] = len(last.warnings)
            if last.started and last.finished:
                figures["last_run_duration_seconds"] = last.finished - last.started
        return figures
