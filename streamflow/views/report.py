"""The report of a finished run, or of a saved model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.io.atomic import check_output, replacing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.trajectory import Trajectory
from streamflow.runtime import identity
from streamflow.runtime.run import Run
from streamflow.views.curves import drawn
from streamflow.views.figures import figure
from streamflow.views.overview import has_audio, overview, with_loads
from streamflow.views.page import page
from streamflow.views.series import BUCKETS, MAX_SNAPSHOTS, ModelHistory
from streamflow.views.structure import model_structure
from streamflow.views.subjects import Subject
from streamflow.views.watch import NodeStates, Watch

_MODEL_TILES = ("structure", "order", "taps", "rate_hz", "delay_ms", "error_db", "peak_gain_db", "trajectory_models")


def _write(path: Path, data: Mapping[str, Any]) -> None:
    whole = page(data, live=False)
    with replacing(path) as temporary:
        temporary.write_bytes(whole)


def _model_views(subjects: list[Subject]) -> dict[str, Any]:
    models = {subject.name: subject.model for subject in subjects}
    structures = [{"node": name, **model_structure(model)} for name, model in models.items()]
    return {"models": [drawn(subject) for subject in subjects], "structures": structures}


class RunReport:
    """Make it before the first block, and write it after the last."""

    def __init__(self, path: Path, title: str, run: Run, watch: Watch) -> None:
        self._path, self._title, self._watch, self._states = path, title, watch, NodeStates(run)

    def write(self, summary: Mapping[str, Any]) -> None:
        """Load is a share of the audio's length. Against the hours of a table it would say nothing."""
        watch = self._watch
        inputs = [file for node in watch.nodes.values() for file in identity.files(node.planned, "reads")]
        check_output(self._path, inputs)  # a reload may have brought in others
        nodes = self._states.take(summary)
        nodes = with_loads(nodes, {}, summary["speed"] * summary["elapsed_s"] if has_audio(nodes) else 0)
        views = {"charts": watch.charts(), **_model_views(watch.subjects())}
        _write(self._path, {"title": self._title, **overview(summary, nodes), **views})


def _spread(trajectory: Trajectory, count: int) -> list[int]:
    """Up to that many of its models, evenly in time."""
    starts = trajectory.starts
    return np.unique(np.searchsorted(starts, np.linspace(starts[0], starts[-1], count), "right") - 1).tolist()


def _error_chart(trajectory: Trajectory) -> list[dict[str, Any]]:
    """Each leg begins with a model of other poles or another delay, which is what a refresh brings."""
    picks, starts, rate = _spread(trajectory, BUCKETS), trajectory.starts, trajectory[0].rate
    errors = np.array([trajectory[k].error_db for k in picks], float)
    if np.isnan(errors).all():
        return []
    times, legs = starts / (rate or 1), trajectory.before[1:-1]
    marks = [(times[k], "swap") for k in legs[:: 1 + len(legs) // BUCKETS]]
    return [{"kind": "saved_error", "times": times[picks], "error_db": errors, "marks": marks, "rate": rate}]


def write_model_report(path: Path, title: str, saved: ChannelModel | Trajectory, figures: Mapping[str, Any]) -> None:
    history, charts = ModelHistory(), []
    if isinstance(saved, Trajectory):
        starts, charts = saved.starts, _error_chart(saved)
        for k in _spread(saved, MAX_SNAPSHOTS):
            history.add(int(starts[k]), saved[k])
    last = saved[-1] if isinstance(saved, Trajectory) else saved
    shown = [figure(key, figures[key]) for key in _MODEL_TILES if figures.get(key) is not None]
    tiles = [{"label": label, "value": value} for label, value in shown]
    models = _model_views([Subject("", last, history.snapshots, preview=True)])
    _write(path, {"title": title, "extent": "", "tiles": tiles, "nodes": [], "charts": charts, **models})
