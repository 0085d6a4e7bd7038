"""Which models of a graph are drawn, and with which filters."""

from dataclasses import dataclass, field

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.runtime.scheduler import Node
from streamflow.stages.correction_guard import CorrectionGuard
from streamflow.stages.inverse_filter import InverseFilter
from streamflow.views.series import ModelHistory, Snapshot

MAX_SUBJECTS = 6


@dataclass(frozen=True)
class Inverse:
    """An `inverse_filter` at one moment."""

    name: str
    recovers: bool
    state: str
    taps: Array | None
    """None while it has no design, and always for the exact method."""
    is_exact: bool
    band_hz: tuple[float, float] | None
    snr_db: float | None


@dataclass(frozen=True)
class Subject:
    name: str
    model: ChannelModel
    history: list[Snapshot] = field(default_factory=list)
    inverse: Inverse | None = None
    preview: bool = False
    """Whether to draw what `streamflow correct` would do, there being no inverse."""


def _learner(node: Node | None) -> Node | None:
    """A guard only passes models on."""
    while node is not None and isinstance(node.stage, CorrectionGuard):
        node = node.producer
    return node


def _inverse(name: str, stage: InverseFilter) -> Inverse:
    params, is_exact = stage.params, not hasattr(stage.inverse, "design")
    taps = None if is_exact or stage.inverse.design is None else stage.inverse.design.taps
    recovers = params.purpose == "recover"
    return Inverse(name, recovers, stage.summary()["state"], taps, is_exact, params.band_hz, params.snr_db)


def publishers(nodes: dict[str, Node]) -> list[Node]:
    return [node for node in nodes.values() if node.planned.publishes and _learner(node) is node][:MAX_SUBJECTS]


def subjects_of(nodes: dict[str, Node], histories: dict[str, ModelHistory]) -> list[Subject]:
    """One for each inverse, with the latest model of its channel, and one for each other node that has a model."""
    inverses = [(node, node.stage) for node in nodes.values() if isinstance(node.stage, InverseFilter)]
    subjects = []
    for node in publishers(nodes):
        if node.model is not None:
            own = [_inverse(one.name, stage) for one, stage in inverses if _learner(one.producer) is node]
            shared = node.name, node.model, histories[node.name].snapshots
            subjects += [Subject(*shared, inverse) for inverse in own] or [Subject(*shared, preview=not inverses)]
    return sorted(subjects, key=lambda subject: subject.inverse is None)[:MAX_SUBJECTS]
