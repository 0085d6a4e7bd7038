"""Checks that need one node at a time: its keys and values, and the files that it names."""

import os
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from streamflow.errors import InputError, suggest
from streamflow.io.atomic import same_file, why_not_writable
from streamflow.runtime import registry
from streamflow.runtime.description import Description
from streamflow.runtime.yaml_text import Where
from streamflow.stages.contract import Params, Stage

P = TypeVar("P", bound=Params)
Finding = tuple[Where, str, str]  # where, message, suggestion


def listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def stage_class(where: Where, node: dict[str, Any], findings: list[Finding]) -> type[Stage[Any]] | None:
    name: Any = node.get("type")
    if registry.is_stage(name):
        return name
    if name is None:
        findings.append((where, "the node has no 'type'", suggest("", registry.known_types())))
        return None
    try:
        found = registry.find_stage(str(name))
    except InputError as error:
        findings.append(((*where, "type"), str(error), ""))
        return None
    if found is None:
        findings.append(((*where, "type"), f"unknown type {reprlib.repr(name)}", suggest(name, registry.known_types())))
    return found


def validated(kind: type[P], values: dict[str, Any], where: Where, folder: Path, findings: list[Finding]) -> P | None:
    """The parameters, or None with one finding for each wrong key."""
    names = {field.alias or name: name for name, field in kind.model_fields.items()}
    try:
        params = kind.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        first: dict[Any, Any] = {}
        for detail in error.errors():  # a union reports once for each of its members
            first.setdefault(detail["loc"][:1], detail)
        findings.extend(_explained(detail, kind, names, where) for detail in first.values())
        return None
    for key, value in values.items():
        if isinstance(value, bool) and not isinstance(getattr(params, names[key]), bool):
            findings.append(((*where, key), f"expected a number, not {str(value).lower()}", ""))
    return params


def _explained(detail: Any, kind: type[Params], names: dict[str, str], where: Where) -> Finding:
    location, message = detail["loc"], detail["msg"].removeprefix("Value error, ")
    if not location:
        return where, message, ""
    key = location[0]
    if key not in names:
        return (*where, key), "unknown key", suggest(key, names)
    meaning = " ".join((kind.model_fields[names[key]].description or "").split())
    if detail["type"] == "missing" and len(location) == 1:
        return where, f"the key '{key}' is missing", meaning
    inner = "".join(f"{part}: " for part in location[1:] if detail["type"] in ("extra_forbidden", "missing"))
    message = "should be a path" if detail["type"] == "path_type" else message.removeprefix("Input ")
    if detail["type"] == "literal_error":
        meaning = suggest(detail["input"], detail["ctx"]["expected"].split("'")[1::2])
    return (*where, key), f"{inner}{reprlib.repr(detail['input'])}: {message}", meaning


def _paths(description: Description, kinds: dict[str, type[Stage[Any]]], role: str) -> Iterator[tuple[Where, Path]]:
    """Taken from the raw values, so that a missing file is reported beside a node's other faults."""
    for name, kind in kinds.items():
        for key in registry.keys_by_role(kind.Params, role):
            for value in listed(description.nodes[name].get(key)):
                if isinstance(value, str | os.PathLike) and str(value) != "-" and "\0" not in str(value):
                    yield ("nodes", name, key), description.folder / os.path.expanduser(value)


def file_findings(description: Description, kinds: dict[str, type[Stage[Any]]]) -> Iterator[Finding]:
    """Inputs that are not there, outputs that cannot be written, and outputs that would destroy another file."""
    reads = list(_paths(description, kinds, "reads"))
    for where, path in reads:
        if os.path.isdir(path):
            yield where, f"{path} is a folder, not a file", ""
        elif not os.path.exists(path):
            yield where, f"there is no file {path}", _near_file(path, description)
    inputs = [path for _, path in reads] + listed(description.file)
    written: list[Path] = []
    writes = list(_paths(description, kinds, "writes"))
    checkpoint = description.document.get("checkpoint")
    if isinstance(checkpoint, str | os.PathLike) and "\0" not in str(checkpoint):
        path = description.folder / os.path.expanduser(checkpoint)
        writes.append((("checkpoint",), path))
        if str(checkpoint) == "-" or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)):
            yield ("checkpoint",), "a checkpoint must be an ordinary file", ""
    for where, path in writes:
        if any(same_file(path, other) for other in inputs):
            yield where, f"{path} is also an input, and would be overwritten", "Choose another name."
        elif any(same_file(path, other) for other in written):
            yield where, f"{path} is written twice", "Choose another name."
        elif reason := why_not_writable(path):
            yield where, f"cannot write {path}: {reason}", ""
        written.append(path)


def _near_file(path: Path, description: Description) -> str:
    try:
        near = suggest(path.name, os.listdir(path.parent))
    except OSError:
        near = ""
    relative = "Paths are relative to the graph's folder." if description.file else ""
    return near if near.startswith("Did") else relative
