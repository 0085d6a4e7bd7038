"""Which models of a graph are drawn, and with which filters."""

from dataclasses import dataclass, field, replace

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.runtime.node import Node
from streamflow.stages.inversion.correction_guard import CorrectionGuard
from streamflow.stages.inversion.inverse_filter import InverseFilter
from streamflow.stages.inversion.place_collector import PlaceCollector
from streamflow.views.probes import is_audio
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
    sections: tuple[Array, ...] = ()
    """Of a listening area: the biquads that follow `taps`."""
    target: Array | None = None
    places: tuple[ChannelModel, ...] = ()


@dataclass(frozen=True)
class Subject:
    name: str
    model: ChannelModel
    history: list[Snapshot] = field(default_factory=list)
    inverse: Inverse | None = None
    preview: bool = False
    """Whether to draw what `streamflow correct` would do, there being no inverse."""


def _learner(node: Node | None) -> Node | None:
    """A guard and a collector of places only pass models on."""
    while node is not None and isinstance(node.stage, CorrectionGuard | PlaceCollector):
        node = node.producer
    return node


def _with_inverse(subject: Subject, node: Node, stage: InverseFilter) -> Subject:
    params, is_exact = stage.params, not hasattr(stage.inverse, "design")
    design, recovers = None if is_exact else stage.inverse.design, params.purpose == "recover"
    if design and design.model.rate != subject.model.rate and is_audio(node.planned.format):
        subject = Subject(subject.name, design.model)  # a saved model, as it was resampled for this signal
    state, taps = stage.summary()["state"], design.taps if design else None
    inverse = Inverse(node.name, recovers, state, taps, is_exact, params.band_hz, params.snr_db)
    if design:
        sections, target = design.sections or (), stage.inverse.spec.target
        inverse = replace(inverse, sections=sections, target=target, places=design.model.places)
    return replace(subject, inverse=inverse)


def publishers(nodes: dict[str, Node]) -> list[Node]:
    return [node for node in nodes.values() if node.planned.publishes and _learner(node) is node][:MAX_SUBJECTS]


def subjects_of(nodes: dict[str, Node], histories: dict[str, ModelHistory]) -> list[Subject]:
    """One for each inverse, with the latest model of its channel, and one for each other node that has a model."""
    inverses = [(node, node.stage) for node in nodes.values() if isinstance(node.stage, InverseFilter)]
    subjects = []
    for node in publishers(nodes):
        if node.model is not None:
            alone = Subject(node.name, node.model, histories[node.name].snapshots, preview=not inverses)
            own = [_with_inverse(alone, one, stage) for one, stage in inverses if _learner(one.producer) is node]
            subjects += own or [alone]
    return sorted(subjects, key=lambda subject: subject.inverse is None)[:MAX_SUBJECTS]
