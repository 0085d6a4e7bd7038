"""The events of a recording, checked."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, NonNegativeInt, TypeAdapter, ValidationError

from streamflow.io.state.recording import EVENTS, damaged, read_events

Positions = dict[str, NonNegativeInt]


class Outside(BaseModel):
    stream: NonNegativeInt | None
    rate: float
    channels: int
    names: tuple[str, ...]
    latency: int


class NewGraph(BaseModel):
    event: Literal["graph"]
    at: Positions
    number: NonNegativeInt
    kept: set[str]
    outside: dict[str, Outside]


class Swap(BaseModel):
    event: Literal["swap"]
    node: str
    graph: int
    job: int
    frame: int
    error: str | None


class Command(BaseModel):
    event: Literal["command"]
    at: Positions
    node: str
    action: str
    values: list[bool | float]


class Mark(BaseModel):
    event: Literal["mark"]
    at: Positions
    crc32: dict[str, int]


class Stop(BaseModel):
    event: Literal["stop"]
    at: Positions


class End(BaseModel):
    event: Literal["end"]
    crc32: dict[str, int]


Timed = NewGraph | Command | Mark | Stop
Event = Timed | Swap | End


def load_events(folder: Path) -> list[Event]:
    try:
        return TypeAdapter(list[Annotated[Event, Field(discriminator="event")]]).validate_python(read_events(folder))
    except ValidationError as error:
        first = error.errors()[0]
        line, *keys = first["loc"]
        raise damaged(folder, f"line {int(line) + 2} of {EVENTS}, {'.'.join(map(str, keys))}: {first['msg']}") from None
