"""Node `place_collector`."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.lti.channel import MAX_PLACES, ChannelModel, replace_unchecked
from streamflow.stages.contract import Context, Format, ModelEdge, ModelFormat, Params, Signal, Stage

if TYPE_CHECKING:
    from streamflow.lti.room.places import Fingerprint

_LOOK_EVERY_S = 0.25
_SAME_PLACE = 0.75  # correlation of the reflections; places 6 cm apart give 0.3 to 0.65
_TRUSTED_DB = -8.0  # a microphone that moves cannot be predicted this well


class PlaceCollectorParams(Params):
    heard: Signal
    """The node that gives what the microphones hear."""
    model: ModelEdge
    """The node whose models are passed on. If its first model has places, they are kept."""
    rest_s: float = Field(1.5, gt=0, le=3600)
    """How long a good model must have stayed the same for its place to be kept."""
    add_places: bool = True
    """If false, the places that the first model had are kept up to date, and no more are added."""


class PlaceCollector(Stage[PlaceCollectorParams]):
    """Keeps a model of each place where a moving microphone rests, and passes models on with all those places.

    A better model of a place renews it. Until there is a place, models pass as they are.
    """

    Params = PlaceCollectorParams
    state_names = ("places", "position", "last_look", "candidate", "resting_since")
    tunable = ("rest_s", "add_places")

    def plan(self, inputs: list[Format]) -> None:
        self._rate, self._outputs = inputs[0].rate, inputs[0].channels

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        return ModelFormat(self._rate, self.model_format.inputs if self.model_format else 1, self._outputs)

    def prepare(self, context: Context) -> None:
        from streamflow.lti.room import places

        self._places = places
        self.places: tuple[ChannelModel, ...] = ()
        self.candidate: ChannelModel | None = None
        self.position = self.last_look = self.resting_since = 0
        self._fingerprints: dict[int, tuple[ChannelModel, Fingerprint]] = {}

    def process(self, *blocks: Array) -> None:
        self.position += len(blocks[0])

    def receive(self, model: ChannelModel, position: int) -> None:
        if model.places:
            self.places = self.places or model.places
        elif position >= self.last_look + _LOOK_EVERY_S * self._rate:
            self.last_look = position
            self._look_at(model, position)
        errors = [one.error_db for one in (model, *self.places) if one.error_db is not None]
        best = replace_unchecked(model, places=self.places, error_db=min(errors, default=None))
        self.publish(best, position + 1)

    def _look_at(self, model: ChannelModel, position: int) -> None:
        """Only a model fresh from a refresh is kept. One that has adapted since may be partly of another place, and is
        less certain than it says, so it serves only to show that the microphone has stayed."""
        candidate = self.candidate
        stayed = candidate is not None and self._alike(model, candidate) >= _SAME_PLACE
        if (
            candidate is None
            or not model.uncertainty.size
            or not np.array_equal(model.uncertainty, candidate.uncertainty)
        ):
            self.candidate, self.resting_since = model, self.resting_since if stayed else position
        elif not stayed:
            self.resting_since = position
        if model.error_db is not None and model.error_db > _TRUSTED_DB:
            self.resting_since = position
        if position - self.resting_since >= self.params.rest_s * self._rate:
            self._keep(self.candidate or model)
        in_use = {id(one) for one in (self.candidate, *self.places)}
        self._fingerprints = {key: known for key, known in self._fingerprints.items() if key in in_use}

    def _fingerprint(self, model: ChannelModel) -> "Fingerprint":
        if id(model) not in self._fingerprints:
            self._fingerprints[id(model)] = model, self._places.fingerprint(model)
        return self._fingerprints[id(model)][1]

    def _alike(self, model: ChannelModel, other: ChannelModel) -> float:
        return float(self._places.similarity(self._fingerprint(model), self._fingerprint(other)))

    def _keep(self, model: ChannelModel) -> None:
        likeness = [self._alike(model, place) for place in self.places]
        if max(likeness, default=0) >= _SAME_PLACE:
            # The last models before a move have begun to learn the move, so only one that knows more takes over.
            k = likeness.index(max(likeness))
            if self._fingerprint(model).bandwidth > self._fingerprint(self.places[k]).bandwidth:
                self.places = (*self.places[:k], model, *self.places[k + 1 :])
        elif self.params.add_places and len(self.places) < MAX_PLACES:
            self.places = (*self.places, model)
            if len(self.places) == MAX_PLACES:
                warnings.warn(f"{MAX_PLACES} places are the limit: no more are kept", StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        return {"places": len(self.places)}
