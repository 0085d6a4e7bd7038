"""Which stage a node's `type` names: one of `stages/catalogue.py`, or another package's entry point."""

import functools
import importlib
import typing
from collections.abc import Iterator
from typing import Any

from streamflow.errors import InputError
from streamflow.stages.catalogue import NODE_MODULES
from streamflow.stages.contract import Params, Role, Stage

ENTRY_POINT_GROUP = "streamflow.stages"


def built_in_types() -> frozenset[str]:
    return frozenset(NODE_MODULES)


def _entry_points() -> dict[str, Any]:
    from importlib import metadata

    return {point.name: point for point in metadata.entry_points(group=ENTRY_POINT_GROUP)}


def known_types() -> list[str]:
    return sorted(built_in_types() | _entry_points().keys())


def find_stage(name: str) -> type[Stage[Any]] | None:
    """The stage class for a type name, or None if there is none."""
    if name in built_in_types():
        module = importlib.import_module(NODE_MODULES[name])
        return next(v for v in vars(module).values() if is_stage(v) and v.__module__ == module.__name__)
    point = _entry_points().get(name)
    if point is None:
        return None
    try:
        found = point.load()
    except Exception as error:
        raise InputError(f"the stage '{name}' ({point.value}) cannot be loaded: {error}") from error
    if not is_stage(found):
        raise InputError(f"the entry point '{name}' ({point.value}) is not a subclass of streamflow.stages.Stage")
    return found


def is_stage(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Stage)


def _roles_within(annotation: Any) -> Iterator[Role]:
    if isinstance(annotation, Role):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _roles_within(argument)


@functools.cache
def keys_by_role(params: type[Params], role: str) -> dict[str, str]:
    """The parameters that play a role, in the order declared: YAML key to attribute name."""
    return {
        field.alias or name: name
        for name, field in params.model_fields.items()
        if Role(role) in (*field.metadata, *_roles_within(field.annotation))
    }
