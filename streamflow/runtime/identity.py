"""What a checkpoint must have in common with a graph for a run to go on from it."""

import json
import os
import reprlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.runtime import registry, validation
from streamflow.runtime.plan import Plan, PlannedNode

_HEAD_BYTES = 1 << 20


def graph_settings(plan: Plan, folder: Path) -> dict[str, dict[str, Any]]:
    """Each node's type, and its keys that are not at their default. Paths are relative to `folder`.

    So a folder can be moved with its checkpoint, and a release can add keys.
    """

    def plain(value: Any) -> Any:
        if isinstance(value, Path):
            return "-" if str(value) == "-" else Path(os.path.relpath(value, folder)).as_posix()
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__

    settings = {}
    for name, node in plan.nodes.items():
        kind, params = plan.description.nodes[name]["type"], node.stage.params
        free = set(registry.keys_by_role(node.stage.Params, "operational").values())
        keys = params.model_dump(by_alias=True, exclude_defaults=True, exclude=free)
        settings[name] = {"type": getattr(kind, "__name__", kind), **keys}
    return dict(json.loads(json.dumps(settings, default=plain)))


def files(node: PlannedNode, role: str) -> Iterator[Path]:
    """The paths that a node "reads" or "writes", but for operational ones such as certificates."""
    free = registry.keys_by_role(node.stage.Params, "operational")
    for attribute in (name for key, name in registry.keys_by_role(node.stage.Params, role).items() if key not in free):
        yield from (path for path in validation.listed(getattr(node.stage.params, attribute)) if str(path) != "-")


def _inputs(plan: Plan) -> dict[str, Path]:
    found = {f"{name}.{k}": path for name, node in plan.nodes.items() for k, path in enumerate(files(node, "reads"))}
    return {key: path for key, path in found.items() if path.is_file()}


def _head(path: Path, size: int) -> dict[str, int]:
    with path.open("rb") as file:
        head = file.read(size)
    return {"size": len(head), "crc32": zlib.crc32(head)}


def input_heads(plan: Plan) -> dict[str, dict[str, int]]:
    """A checksum of the start of each input file, which tells a log that has grown from another file."""
    return {key: _head(path, _HEAD_BYTES) for key, path in _inputs(plan).items()}


def difference(plan: Plan, folder: Path, stored: dict[str, Any]) -> str:
    """The first thing that has changed since the checkpoint, or ""."""
    before, now = stored["graph"], graph_settings(plan, folder)
    if before.keys() != now.keys():
        return f"it is for another graph, with the nodes {', '.join(before):.200}"
    for name in now:
        for key in [*now[name], *before[name]]:
            if json.dumps(before[name].get(key), default=str) != json.dumps(now[name].get(key)):
                was, new = (reprlib.repr(s[name][key]) if key in s[name] else "not set" for s in (before, now))
                return f"it is for another graph: {name}.{key} was {was} and is now {new}"
    for key, path in _inputs(plan).items():
        head = stored["inputs"].get(key)
        if head and (head.get("size") not in range(_HEAD_BYTES + 1) or _head(path, int(head["size"])) != head):
            return f"{path} has changed since it was taken"
    return ""
