"""From the state in a checkpoint of an earlier version to today's. Every change of a stored name or meaning is here.

State is plain data, in which an object is `{"$": tag, "items": {name: value}}`. An added name with a default in its
class needs no migration, and neither does one that is no longer stored.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from streamflow.io.state import version_1_buffers, version_1_identifier

Items = dict[str, Any]


@dataclass(frozen=True)
class Migration:
    """The step to a version from the one before. Inner objects go first, and conversions before renames."""

    converted: Mapping[str, Callable[[Items], Items]] = field(default_factory=dict)
    """By tag: the new items from the old."""
    renamed: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By tag: the new name of each old one."""
    retagged: Mapping[str, str] = field(default_factory=dict)


MIGRATIONS = {
    2: Migration(
        converted={
            "history": version_1_buffers.history,
            "partitioned_filter": version_1_buffers.partitioned_filter,
            "convolver": version_1_buffers.convolver,
            "least_squares_tib": version_1_identifier.least_squares_tib,
            "tracker": version_1_identifier.tracker,
        },
        renamed={
            "moving_stretch": {"which": "model_indices", "moving": "time_varying"},
            "moving_smoother": {
                "fed_through": "last_readout",
                "wanted": "needed_from",
                "heard": "last_observed",
                "bare": "first_with_gains",
            },
            **version_1_identifier.RENAMED,
        },
    ),
}
VERSION = max(MIGRATIONS)


def migrated(value: Any, version: int) -> Any:
    """State that was stored with this version, as today's would store it."""
    for later in range(version + 1, VERSION + 1):
        value = _stepped(value, MIGRATIONS[later])
    return value


def _stepped(value: Any, step: Migration) -> Any:
    if isinstance(value, list):
        return [_stepped(item, step) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: _stepped(item, step) for key, item in value.items()}
    tag, items = value.get("$"), value.get("items")
    if not isinstance(tag, str) or not isinstance(items, dict):
        return value
    items, names = step.converted.get(tag, dict)(items), step.renamed.get(tag, {})
    return {"$": step.retagged.get(tag, tag), "items": {names.get(name, name): item for name, item in items.items()}}


def tags_in(value: Any) -> set[str]:
    """Of all the objects in a state."""
    if isinstance(value, dict):
        return {str(value.get("$", ""))}.union(*map(tags_in, value.values()))
    return set().union(*map(tags_in, value)) if isinstance(value, list) else set()
