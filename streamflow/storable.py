"""Running state as plain data (JSON values and arrays), so that it can be stored without a pickle."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from streamflow.errors import InputError

__all__ = ["from_plain", "storable", "to_plain"]

T = TypeVar("T", bound=type)


@dataclasses.dataclass(frozen=True)
class Declaration:
    tag: str
    cls: type
    attributes: Mapping[str, str] | None
    """From each stored name to its attribute. None stores every attribute under its own name."""


_BY_TAG: dict[str, Declaration] = {}
_BY_CLASS: dict[type, Declaration] = {}


def storable(tag: str, stores: str | None = None, **renamed: str) -> Callable[[T], T]:
    """Let instances of a class be part of a stage's state.

    `stores` lists, with spaces between them, the attributes to store; without it they are a dataclass's fields, or
    else all of them. The tag and these names end up in checkpoints, so they must stay. To rename an attribute, move
    its old name to a keyword: `stored_name="new_attribute"`. One that is added later needs a default in the class,
    which older checkpoints then get. A method `rebuild()` is called after loading, to make what was not stored.
    """

    def register(cls: T) -> T:
        names = None if stores is None else stores.split()
        if names is None and dataclasses.is_dataclass(cls):
            names = [field.name for field in dataclasses.fields(cls) if field.name not in renamed.values()]
        attributes = None if names is None else {name: name for name in names} | renamed
        _BY_TAG[tag] = _BY_CLASS[cls] = Declaration(tag, cls, attributes)
        return cls

    return register


def declarations() -> list[Declaration]:
    """Of the classes that have been imported."""
    return list(_BY_TAG.values())


def to_plain(value: Any) -> Any:
    """A deep copy made of None, bool, int, float, str, arrays, lists and dicts with str keys."""
    if isinstance(value, np.ndarray):
        return value.copy() if value.flags.writeable else {"$": "frozen", "items": value}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if declared := _BY_CLASS.get(type(value)):
        if declared.attributes is None:
            return {"$": declared.tag, "items": to_plain(vars(value))}
        items = {name: to_plain(getattr(value, attribute)) for name, attribute in declared.attributes.items()}
        return {"$": declared.tag, "items": items}
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    if isinstance(value, tuple):
        return {"$": "tuple", "items": [to_plain(item) for item in value]}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    raise TypeError(f"a {type(value).__name__} cannot be part of a stage's state: mark its class @storable")


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`. Only classes marked `storable` are made, and only their `rebuild` is run."""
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
    if tag not in _BY_TAG:
        raise InputError(f"the stored state holds a '{tag}', which this version of streamflow does not know")
    return _restored(_BY_TAG[tag], items)


def _restored(declared: Declaration, items: dict[str, Any]) -> Any:
    made: Any = object.__new__(declared.cls)
    if declared.attributes is None:
        vars(made).update(items)
        return made
    for name, attribute in declared.attributes.items():
        is_property = isinstance(getattr(declared.cls, attribute, None), property)
        if name not in items:
            if is_property or not hasattr(declared.cls, attribute):
                raise InputError(f"the stored state of a '{declared.tag}' lacks its '{name}'")
        elif is_property:
            setattr(made, attribute, items[name])
        else:
            vars(made)[attribute] = items[name]
    if hasattr(made, "rebuild"):
        made.rebuild()
    return made
