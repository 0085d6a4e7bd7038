"""Keeps a run that a device paces on time."""

import contextlib
import gc
from pathlib import Path
from typing import Any

from streamflow.errors import ConfigError, InputError
from streamflow.io.devices.priority import raised_priority
from streamflow.runtime.feedback import device_paths, feedback_findings
from streamflow.runtime.live.blame import Blame
from streamflow.runtime.live.coupling import couple
from streamflow.runtime.live.prelude import Prelude
from streamflow.runtime.live.recorder import Recorder
from streamflow.runtime.live.rehearsal import areas_to_rehearse, rehearse
from streamflow.runtime.live.worker import LiveJobs, Worker
from streamflow.runtime.plan import Plan
from streamflow.runtime.scheduler import Scheduler
from streamflow.runtime.supervisor import Supervisor
from streamflow.stages.jobs import Jobs
from streamflow.stages.sources_and_sinks.devices.playback import PlaybackStage
from streamflow.stages.sources_and_sinks.devices.recording import RecordingStage
from streamflow.stages.sources_and_sinks.devices.stage import DeviceStage
from streamflow.stages.sources_and_sinks.model_out import ModelOut


def _refuse_feedback(plan: Plan) -> None:
    """Two names may have turned out to mean one device."""
    if findings := list(feedback_findings(plan.nodes)):
        raise ConfigError(plan.description.problem(*finding) for finding in findings)


class LiveSupervisor(Supervisor):
    def __init__(self, record: Path | None = None) -> None:
        self._record, self._blame = record, Blame()
        self._recorder: Recorder | None = None
        self.worker: Worker | None = None
        self._reloads, self._priority = 0, contextlib.ExitStack()
        self._prelude: Prelude | None = None
        self._scheduler: Scheduler | None = None
        self._has_saved = False

    def open(self, plan: Plan) -> None:
        if not plan.is_live:
            raise InputError("only a run with an audio device is recorded: any other repeats exactly as it is")
        if self._record is not None:
            self._recorder = Recorder(self._record)
        self.worker = Worker()

    def sources_prepared(self, plan: Plan) -> None:
        _refuse_feedback(plan)
        for name, node in plan.nodes.items():
            if isinstance(node.stage, PlaybackStage) and node.stage.params.plain_while_preparing and not self._prelude:
                couple(plan.nodes, resample=False)
                self._prelude = Prelude(plan, name)
                self._prelude.start()
        self._areas = areas_to_rehearse(plan)
        self._warm_up = self.worker.submit(rehearse, self._areas) if self.worker and self._areas is not None else None

    def jobs(self, name: str, generation: int) -> Jobs:
        def taken_up(number: int, position: int, error: str | None) -> None:
            if self._recorder:
                self._recorder.swap(name, generation, number, position, error)

        return LiveJobs(self.worker, taken_up) if self.worker else Jobs()

    def prepared(self, plan: Plan, generation: int) -> None:
        _refuse_feedback(plan)
        for _, recorder, _, _ in device_paths(plan.nodes):
            if isinstance(recorder, RecordingStage):
                recorder.load_resampler()
        for node in plan.nodes.values():
            if isinstance(node.stage, PlaybackStage):
                node.stage.load_limiter()
        if self._recorder:
            self._recorder.keep_graph(plan, generation)
        if not generation:
            if self._warm_up:
                rehearse(self._areas)
                self._warm_up.result()
            gc.collect()
            self._priority.enter_context(raised_priority())
            gc.freeze()  # a full collection over all that is loaded by now would last for many blocks

    def took_over(self, scheduler: Scheduler, generation: int, kept: set[str]) -> None:
        self._scheduler, self._reloads = scheduler, generation
        if self._prelude and not generation:
            self._prelude.hand_over()
        couple({name: node.planned for name, node in scheduler.nodes.items()})
        for node in scheduler.nodes.values():
            node.fails_alone = True
        self._blame.watch(scheduler)
        if self._recorder:
            self._recorder.took_over(scheduler, generation, kept)

    def commanded(self, name: str, action: str, values: tuple[Any, ...]) -> None:
        if self._recorder:
            self._recorder.command(name, action, values)

    def between_blocks(self) -> None:
        self._blame.look()
        if self._recorder:
            self._recorder.mark_if_due()

    def _stop_at_once(self) -> None:
        """If the user has asked for that, fade out and then save the models, before anything that takes time."""
        stages = [node.stage for node in self._scheduler.nodes.values()] if self._scheduler else []
        interrupted = [stage for stage in stages if isinstance(stage, DeviceStage) and stage.is_interrupted]
        for stage in interrupted:
            if isinstance(stage, PlaybackStage):
                stage.fade_out()
        if interrupted and not self._has_saved:
            for sink in stages:
                if isinstance(sink, ModelOut):
                    sink.save_now()
            self._has_saved = True

    def finishing(self) -> None:
        self._stop_at_once()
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

    def closing(self) -> None:
        if self._prelude:
            self._prelude.stop()
        self._stop_at_once()  # a second Ctrl-C may have come before `finishing`

    def close(self, finished: bool) -> None:
        gc.unfreeze()
        self._priority.close()
        if self.worker:
            self.worker.close()
        if self._recorder:
            self._recorder.close(finished)
