"""Node `place_collector`."""

import warnings
from dataclasses import replace
from typing import Any

from pydantic import Field

from streamflow.arrays import Array
from streamflow.errors import StreamflowWarning
from streamflow.lti.channel import MAX_PLACES, ChannelModel, replace_unchecked
from streamflow.stages.contract import Context, Format, ModelEdge, ModelFormat, Params, Signal, Stage

_LOOK_EVERY_S = 0.25
_SAME_PLACE = 0.75  # correlation of the reflections; two places 6 cm apart give under 0.5
_TRUSTED_DB = -8.0  # a microphone that moves cannot be predicted this well
_IMPROVED_DB = 1.0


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

    Coming back to a place renews it. Until there is a place, models pass as they are.
    """

    Params = PlaceCollectorParams
    state_names = ("places", "position", "last_look", "candidate", "candidate_since")
    tunable = ("rest_s", "add_places")

    def plan(self, inputs: list[Format]) -> None:
        self._rate, self._outputs = inputs[0].rate, inputs[0].channels

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        return ModelFormat(self._rate, self.model_format.inputs if self.model_format else 1, self._outputs)

    def prepare(self, context: Context) -> None:
        from streamflow.lti.room.places import reflections, similarity

        self._reflections, self._similarity = reflections, similarity
        self.places: tuple[ChannelModel, ...] = ()
        self.candidate: ChannelModel | None = None
        self.position = self.last_look = self.candidate_since = 0
        self._fingerprints: dict[int, tuple[ChannelModel, Array]] = {}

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
        if model.error_db is not None and model.error_db > _TRUSTED_DB:
            self.candidate = None
        elif self.candidate is None or self._alike(model, self.candidate) < _SAME_PLACE:
            self.candidate, self.candidate_since = model, position
        elif position - self.candidate_since >= self.params.rest_s * self._rate:
            self._keep(model)
        in_use = {id(one) for one in (self.candidate, *self.places)}
        self._fingerprints = {key: known for key, known in self._fingerprints.items() if key in in_use}

    def _alike(self, model: ChannelModel, other: ChannelModel) -> float:
        for one in (model, other):
            if id(one) not in self._fingerprints:
                self._fingerprints[id(one)] = one, self._reflections(one)
        return self._similarity(self._fingerprints[id(model)][1], self._fingerprints[id(other)][1])

    def _keep(self, model: ChannelModel) -> None:
        likeness = [self._alike(model, place) for place in self.places]
        if max(likeness, default=0) >= _SAME_PLACE:
            k = likeness.index(max(likeness))
            # The last models before a move have begun to learn the move, so only a model as good takes over.
            if (model.error_db or 0) <= (self.places[k].error_db or 0) + _IMPROVED_DB:
                renewed = replace(model, error_db=min(model.error_db or 0, self.places[k].error_db or 0) or None)
                self.places = (*self.places[:k], renewed, *self.places[k + 1 :])
        elif self.params.add_places and len(self.places) < MAX_PLACES:
            self.places = (*self.places, model)
            if len(self.places) == MAX_PLACES:
                warnings.warn(f"{MAX_PLACES} places are the limit: no more are kept", StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        return {"places": len(self.places)}
