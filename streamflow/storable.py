"""Running state as plain data (JSON values and arrays), so that it can be stored without a pickle."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from streamflow.errors import InputError

__all__ = ["from_plain", "storable", "to_plain"]

T = TypeVar("T", bound=type)
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def storable(tag: str) -> Callable[[T], T]:
    """Let instances of a class be part of a stage's state: every attribute is stored, under its name.

    The tag and the attribute names end up in checkpoints, so renaming one needs a migration.
    """

    def register(cls: T) -> T:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def to_plain(value: Any) -> Any:
    """A deep copy made of None, bool, int, float, str, arrays, lists and dicts with str keys."""
    if isinstance(value, np.ndarray):
        return value.copy() if value.flags.writeable else {"$": "frozen", "items": value}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in _TAGS:
        return {"$": _TAGS[type(value)], "items": to_plain(vars(value))}
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    if isinstance(value, tuple):
        return {"$": "tuple", "items": [to_plain(item) for item in value]}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    raise TypeError(f"a {type(value).__name__} cannot be part of a stage's state: mark its class @storable")


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`. Only classes marked `storable` are made, and none of their code is run."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" not in value:
        return {key: from_plain(item) for key, item in value.items()}
    tag, items = value["$"], from_plain(value["items"])
    if tag == "tuple":
        return tuple(items)
    if tag == "frozen":
        items.flags.writeable = False
        return items
    if tag not in _CLASSES:
        raise InputError(f"the stored state holds a '{tag}', which this version of streamflow does not know")
    made: Any = object.__new__(_CLASSES[tag])
    vars(made).update(items)
    return made
