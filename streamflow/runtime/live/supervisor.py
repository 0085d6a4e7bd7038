"""Keeps a run that a device paces on time."""

import gc
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamflow.errors import ConfigError, InputError
from streamflow.runtime.live.blame import Blame
from streamflow.runtime.live.feedback import feedback_findings
from streamflow.runtime.live.recorder import Recorder
from streamflow.runtime.live.rehearsal import LEARNING_TYPES, rehearse
from streamflow.runtime.live.worker import LiveJobs, Worker
from streamflow.runtime.planner import Plan
from streamflow.runtime.scheduler import Scheduler
from streamflow.runtime.supervisor import Supervisor
from streamflow.stages.jobs import Jobs

if TYPE_CHECKING:
    from streamflow.runtime.run import Run


class LiveSupervisor(Supervisor):
    def __init__(self, record: Path | None = None) -> None:
        self._record, self._blame = record, Blame()
        self._recorder: Recorder | None = None
        self.worker: Worker | None = None
        self._reloads = 0

    def open(self, plan: Plan) -> None:
        if not plan.is_live:
            raise InputError("only a run with an audio device is recorded: any other repeats exactly as it is")
        if self._record is not None:
            self._recorder = Recorder(self._record)
        worker = self.worker = Worker()
        learns = any(node["type"] in LEARNING_TYPES for node in plan.description.nodes.values())
        self._warm_up = worker.submit(rehearse) if learns else None

    def jobs(self, name: str, generation: int) -> Jobs:
        def taken_up(number: int, position: int, error: str | None) -> None:
            if self._recorder:
                self._recorder.swap(name, generation, number, position, error)

        return LiveJobs(self.worker, taken_up) if self.worker else Jobs()

    def prepared(self, plan: Plan, generation: int) -> None:
        if findings := list(feedback_findings(plan.nodes)):  # two names may have turned out to mean one device
            raise ConfigError(plan.description.problem(*finding) for finding in findings)
        if self._recorder:
            self._recorder.keep_graph(plan, generation)
        if not generation:
            if self._warm_up:
                rehearse()
                self._warm_up.result()
            gc.collect()
            gc.freeze()  # a full collection over all that is loaded by now would last for many blocks

    def took_over(self, scheduler: Scheduler, generation: int, kept: set[str]) -> None:
        self._scheduler, self._reloads = scheduler, generation
        for node in scheduler.nodes.values():
            node.fails_alone = True
        self._blame.watch(scheduler)
        if self._recorder:
            self._recorder.took_over(scheduler, generation, kept)

    def commanded(self, name: str, action: str, values: tuple[Any, ...]) -> None:
        if self._recorder:
            self._recorder.command(name, action, values)

    def between_blocks(self, run: "Run") -> None:
        self._blame.look()
        if self._recorder:
            self._recorder.mark_if_due()

    def finishing(self) -> None:
        if self._recorder:
            self._recorder.stop()

    def amend(self, summary: dict[str, Any]) -> None:
        for name, figures in summary["nodes"].items():
            figures["load_percent"] = 100 * figures["busy_s"] / summary["seconds"] if summary["seconds"] else 0.0
            figures["blamed"] = self._blame.counts[name]
        summary["live"] = {
            "load_percent": sum(figures["load_percent"] for figures in summary["nodes"].values()),
            "reloads": self._reloads,
            "jobs": self.worker and self.worker.jobs,
            "worker_pid": self.worker and self.worker.pid,
            "worker_busy": self.worker and self.worker.is_busy,
            "worker_restarts": self.worker and self.worker.restarts,
            "recording": self._record and str(self._record),
        }

    def close(self, finished: bool) -> None:
        gc.unfreeze()
        if self.worker:
            self.worker.close()
        if self._recorder:
            self._recorder.close(finished)
