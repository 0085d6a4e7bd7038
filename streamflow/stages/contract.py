"""The one contract between the runtime and every stage.

A stage is a `Stage` subclass and a `Params` subclass. The runtime calls, in this order:

1. `plan(inputs)`: check the formats, set `latency`, return the output's format. It writes nothing and loads neither
   Numba nor SciPy, because `streamflow check` stops here.
2. `prepare(context)`: open, allocate and compile. Then `start()`, once every stage is prepared.
3. `read(frames)` on a source, `process(*blocks)` on the rest, with `receive(model)` between blocks.
4. `flush()` once the inputs have ended, `summary()`, and always `close(keep)`.

Blocks are C-ordered float64 arrays shaped (frames, channels), never empty. A stage must not write to a block that it
was given or has returned, and its output must not depend on where the blocks were cut.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

from streamflow.arrays import Array
from streamflow.errors import InputError, StreamflowError
from streamflow.stages.jobs import Jobs
from streamflow.storable import from_plain, to_plain

if TYPE_CHECKING:
    from streamflow.lti import ChannelModel

MAX_CHANNELS = 256
MAX_RATE = 10_000_000
MAX_SECONDS = 1_000_000


@dataclass(frozen=True)
class Role:
    """Marks a parameter that the runtime must understand: "signal", "model", "reads", "writes" or "operational"."""

    name: str


def _beside_graph(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    if str(path) == "-":
        return path
    return Path((info.context or {}).get("folder", "")) / (path.expanduser() if str(path)[:2] == "~/" else path)


Signal = Annotated[str, Role("signal")]
"""The name of the node whose signal comes in. `process` gets one block for each, in the order declared."""
Signals = Annotated[list[str], Role("signal")]
ModelEdge = Annotated[str, Role("model")]
"""The name of the node whose models come in, through `receive`."""
ReadPath = Annotated[Path, AfterValidator(_beside_graph), Role("reads")]
"""A file that must exist, relative to the graph."""
WritePath = Annotated[Path, AfterValidator(_beside_graph), Role("writes")]
"""A file to write, relative to the graph. The runtime refuses one that the graph also reads."""
OPERATIONAL = Role("operational")
"""Annotates a parameter that has no bearing on the stored state, so that it may change across a checkpoint."""


class Params(BaseModel):
    """A stage's parameters. Each field's docstring is its entry in the reference and in the JSON Schema."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )


class FilterParams(Params):
    """The parameters of a stage with one signal in."""

    in_: Signal = Field(alias="in")
    """The node whose signal comes in."""


class ParamError(InputError):
    """Raised by `plan` to blame one parameter, so that the message can give its line."""

    def __init__(self, key: str, message: str, suggestion: str = "") -> None:
        super().__init__(key, message, suggestion)
        self.key, self.message, self.suggestion = key, message, suggestion

    def __str__(self) -> str:
        return f"{self.key}: {self.message}. {self.suggestion}".rstrip(". ")


@dataclass(frozen=True)
class Format:
    """What a signal edge carries. Derive an output's format from an input's with `dataclasses.replace`."""

    rate: float
    channels: int
    frames: int | None = None
    """The expected length, if known."""
    names: tuple[str, ...] = ()
    """Column names, or none."""
    latency: int = 0
    """Frames by which the signal trails the sources. The runtime fills this in."""
    extras: Mapping[str, Any] = field(default_factory=dict)
    """What a source tells the sinks downstream, such as the timestamps of its rows."""
    interleaved: bool = False
    """Whether the frames belong to several separate streams, such as the topics under a wildcard."""


@dataclass(frozen=True)
class ModelFormat:
    """What a model edge carries."""

    rate: float | None
    inputs: int
    outputs: int
    fixed: "ChannelModel | None" = None
    """The model itself, when it is known before the run and never changes."""


def _abandon(error: StreamflowError) -> None:
    raise error


@dataclass(frozen=True)
class Context:
    """What a stage is told as it prepares."""

    name: str
    max_block: int
    jobs: Jobs
    checkpoints: bool = False
    """Whether the state will be stored. A sink's `get_state` must then put its output so far on the disk."""
    stopping: Callable[[], bool] = lambda: False
    """Whether the run has been told to stop, for a stage that waits a long time."""
    halt: Callable[[StreamflowError], None] = _abandon
    """Ends the run in good order, so that its files are kept, and then fails it with this error."""


P = TypeVar("P", bound=Params)


class Stage(Generic[P]):
    """A node of a graph. Set `Params`, and override what applies."""

    Params: ClassVar[type[Params]]
    state_names: ClassVar[tuple[str, ...]] = ()
    """The attributes that change as the stream runs. They may hold arrays, JSON values and `storable` objects."""
    pads_short_inputs: ClassVar[bool] = True
    """With inputs of unequal length: go on with zeros (True), or stop at the shortest."""
    is_live: ClassVar[bool] = False
    """Whether a device paces the stage. The jobs of the whole graph then run in another process."""
    tunable: ClassVar[tuple[str, ...]] = ()
    """The parameters that a reload may change through `retune`. A change of any other makes a new stage."""

    def __init__(self, params: P) -> None:
        self.params = params
        self.latency = 0
        """Frames by which the output trails the input. The runtime delays parallel branches to match."""
        self.endless = False
        """True for a source that lasts as long as the graph's other sources do, such as noise with no length."""
        self.model_format: ModelFormat | None = None
        """The models that come in, set by the runtime before `plan`."""
        self.outbox: list[tuple[int, ChannelModel]] = []
        self.gaps: list[tuple[int, int]] = []
        """The stretches (start, stop) of the block being returned that a dropout has spoiled. Stages that read this one
        and publish models get NaN there, so that they learn nothing from it."""
        self.waited_s, self.lapses = 0.0, 0
        """Of a live stage: the time spent waiting for the device, which is no load, and how often it came too late."""

    def plan_models(self, inputs: list[Format]) -> ModelFormat | None:
        """The format of the models that this stage publishes, or None. Called after `plan`."""
        return None

    def plan(self, inputs: list[Format]) -> Format | None:
        """The output's format, or None if there is no signal out. Inputs all have one rate.

        `model_format` is None here if the model edge closes a loop; `check_model` is called in either case.
        """
        return inputs[0] if inputs else None

    def takes_interleaved(self) -> bool:
        """Whether the stage keeps apart the streams of an interleaved signal. One without state does."""
        return not self.state_names and type(self).get_state is Stage.get_state

    def check_model(self, model: ModelFormat) -> None:
        """Raise `ParamError` if models of this format cannot be used."""

    def prepare(self, context: Context) -> None:
        """Open files, make work arrays, and load every kernel that the run will need."""

    def start(self) -> None:
        """Begin what cannot wait for other stages to compile, such as a device's stream."""

    def retune(self, params: P) -> None:
        """Go on with the parameters of a reloaded graph, which differ at most in the edges and in what is `tunable`."""
        self.params = params

    def read(self, frames: int) -> Array | None:
        """A source's next frames, at most that many: an empty block for "none yet", None for "finished".

        A source that waits for the outside world returns within about 0.1 s, so that the run can be stopped.
        """
        raise NotImplementedError

    def process(self, *blocks: Array) -> Array | None:
        """As many frames out as in each of these blocks; None for a stage with no signal out."""
        raise NotImplementedError

    def receive(self, model: "ChannelModel", position: int) -> None:
        """Take a model that holds from frame `position`, which is the next to be processed."""

    def advance(self, position: int) -> None:
        """For a stage with no signal in or out: the stream has reached `position`. Publish what is due by then.

        Called about every 90 ms of signal, on frames that do not depend on the block size.
        """

    def poll(self) -> None:
        """For a stage that acts on the clock: called between blocks, and about every 0.1 s while a source waits."""

    def publish(self, model: "ChannelModel", position: int) -> None:
        """Send a model along this stage's model edges, to hold from frame `position` of its input.

        From `process`, the position lies after the block's first frame. An edge that closes a loop delivers a little
        later, on the grid of `advance`.
        """
        self.outbox.append((position, model))

    def flush(self) -> Array | None:
        """The frames still held once the input has ended: `latency` of them, for most stages."""
        return None

    def summary(self) -> dict[str, Any]:
        """Counters and figures as JSON values. Cheap, and valid at any time after `prepare`."""
        return {}

    def close(self, keep: bool) -> None:
        """Release everything. `keep` is False after a failure: leave existing outputs as they were."""

    def get_state(self) -> dict[str, Any]:
        """A copy of the running state, as JSON values and arrays."""
        return {name: to_plain(getattr(self, name)) for name in self.state_names}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Continue from `get_state` of a stage with the same parameters. Called after `prepare`."""
        for name in self.state_names:
            if name in state or not hasattr(type(self), name):  # an older checkpoint may lack what has a default
                setattr(self, name, from_plain(state[name]))

    def awaits_checkpoint(self) -> bool:
        """True from a source that cannot go on until `checkpointed` is called. Asked between blocks."""
        return False

    def checkpointed(self) -> None:
        """The last `get_state` of every stage is on the disk: a source may acknowledge what it has read."""
