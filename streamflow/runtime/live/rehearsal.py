"""A short correction on made-up signals, so that no kernel or module is loaded for the first time in mid-stream."""

import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.runtime.description import Description
from streamflow.runtime.plan import Plan
from streamflow.runtime.planner import plan_graph
from streamflow.runtime.run import Run
from streamflow.runtime.supervisor import Supervisor
from streamflow.stages.identification.tib_identifier import TibIdentifier
from streamflow.stages.inversion.inverse_filter import InverseFilter

_RATE, _SECONDS = 4000, 3


def areas_to_rehearse(plan: Plan) -> tuple[str, ...] | None:
    """The kinds of inverse that will be designed while the graph runs. None if it neither designs nor learns."""
    stages, areas = [node.stage for node in plan.nodes.values()], set()
    for stage in stages:
        if isinstance(stage, InverseFilter) and not (stage.model_format and stage.model_format.fixed):
            areas |= {"point": {"point"}, "auto": {"point", "seat"}}.get(str(stage.params.area), {"seat"})
    return tuple(sorted(areas)) if areas or any(isinstance(stage, TibIdentifier) for stage in stages) else None


@functools.cache
def rehearse(areas: tuple[str, ...] = ("point",)) -> None:
    """Take the identifier through a long FIR, a small TIB model and a change of delay, and the inverses along."""
    random = np.random.default_rng(0)
    played = 0.1 * random.standard_normal(_RATE * _SECONDS)
    resonance = np.real(np.complex128(0.6 + 0.73j) ** np.arange(300)) / 10  # a pair of poles
    heard = np.convolve(played, resonance)[: len(played)] + 1e-5 * random.standard_normal(len(played))
    heard = np.concatenate([np.zeros(20), heard[: -_RATE // 2], np.zeros(9), heard[-_RATE // 2 :]])[: len(played)]
    with warnings.catch_warnings(action="ignore"), Run(plan_graph(_correction(areas)), Supervisor()) as run:
        run.complete({"played": played[:, None], "heard": heard[:, None]})


def _correction(areas: tuple[str, ...]) -> Description:
    nodes: dict[str, Any] = {name: {"type": "array_in", "rate": _RATE, "channels": 1} for name in ("played", "heard")}
    limits = {"max_taps": 512, "max_delay_s": 0.02, "order": 4}
    nodes["learn"] = {"type": "tib_identifier", "input": "played", "output": "heard", **limits}
    for area in areas:
        nodes[area] = {"type": "inverse_filter", "in": "played", "model": "learn", "area": area}
    return Description({"block_size": 512, "nodes": nodes}, Path())
