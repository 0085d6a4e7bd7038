"""From a graph and a list of items to one graph for each."""

import glob
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from streamflow.errors import ConfigError, InputError
from streamflow.io.atomic import remove_leftovers
from streamflow.runtime import registry, validation
from streamflow.runtime.description import Description

MAX_ITEMS = 100_000
_MAX_LIST_BYTES = 1 << 24
_PLACEHOLDER = re.compile(r"\{(item|name)\}")
_SOURCE_KEYS = {"file_in": "path", "table_in": "path", "mqtt_in": "url"}
_URL = re.compile(r"((?:mqtts?|wss?)://[^/]*)[^?]*(.*)", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Copy:
    item: str
    description: Description
    live: bool
    """Whether the item is a topic, which need never end."""
    scratch: bool
    """Whether the checkpoint is ours, not the user's."""

    def outputs(self) -> list[Path]:
        return [self.description.folder / os.path.expanduser(node[key]) for node, key in _written(self.description)]

    def discard_checkpoint(self) -> None:
        path = Path(self.description.document["checkpoint"])
        for file in (path, path.with_name(f".{path.name}.lock")):
            file.unlink(missing_ok=True)
        for output in self.outputs():
            remove_leftovers(output)
        if path.parent.is_dir() and not any(path.parent.iterdir()):
            path.parent.rmdir()


def copies(graph: Description, words: Sequence[str], checkpoints: Path | None) -> list[Copy]:
    """`words` are patterns of files, topics, or `@FILE` for a list of either. `checkpoints` is a folder."""
    template, live = _template(graph)
    scratch = not checkpoints and not graph.document.get("checkpoint")
    if checkpoints or scratch:
        folder = checkpoints or Path(f".{(graph.file or Path('graph')).stem}.checkpoints")
        if folder.exists() and not folder.is_dir():
            raise InputError(f"with --each, --checkpoint names a folder, and {folder} is a file")
        template.document["checkpoint"] = str(folder.absolute() / "{name}.npz")
    items = _items(words, live)
    made = []
    for item, name in zip(items, _names(items, live), strict=True):
        document = _filled(template.document, {"item": item if live else os.path.abspath(item), "name": name})
        made.append(Copy(item, replace(template, document=document), live, scratch))
    inputs = set() if live else {os.path.realpath(item) for item in items}
    for copy in made:
        if clash := next((path for path in copy.outputs() if os.path.realpath(path) in inputs), None):
            raise InputError(f"{clash} is one of the items, and the output for {copy.item}. Write to another folder")
    return made


def _template(graph: Description) -> tuple[Description, bool]:
    """The graph with `{item}` in its source and `{name}` in its outputs, and whether the items are topics."""
    findings: list[validation.Finding] = []
    for name, node in graph.nodes.items():
        validation.stage_class(("nodes", name), node, findings)
    if findings:
        raise ConfigError(graph.problem(*finding) for finding in findings)
    template = replace(graph, document=_filled(graph.document, {}), folder=graph.folder.absolute())
    template.file = graph.file and graph.file.absolute()
    nodes = list(template.nodes.values())
    sources = [node for node in nodes if node["type"] in _SOURCE_KEYS]
    if not any(_PLACEHOLDER.search(str(node.get(_SOURCE_KEYS[node["type"]]))) for node in sources):
        if len({str(node.get(_SOURCE_KEYS[node["type"]])) for node in sources}) == 1:
            for node in sources:
                url = _URL.fullmatch(str(node.get("url")))
                node[_SOURCE_KEYS[node["type"]]] = f"{url[1]}/{{item}}{url[2]}" if url else "{item}"
        elif "{item}" not in str(nodes):
            raise InputError('--each cannot tell which source the items are for. Write "{item}" in its path or url')
    for node, key in _written(template):
        if str(node[key]) == "-":
            raise InputError("with --each, the copies cannot all write to standard output. Name a file")
        node[key] = _with_name(node[key])
    for node in nodes:
        publishes = node["type"] == "mqtt_out" or (node["type"] == "watch" and node.get("url"))
        if publishes and not _PLACEHOLDER.search(url_text := str(node.get("url"))):
            address, mark, query = url_text.partition("?")
            node["url"] = f"{address.rstrip('/')}/{{name}}{mark}{query}"
        if node["type"] == "mqtt_in" and node.get("client_id") and "{name}" not in str(node["client_id"]):
            node["client_id"] = f"{node['client_id']}-{{name}}"
    if isinstance(template.document.get("checkpoint"), str):
        template.document["checkpoint"] = _with_name(template.document["checkpoint"])
    return template, any(node["type"] == "mqtt_in" and "{item}" in str(node) for node in nodes)


def _written(graph: Description) -> Iterator[tuple[dict[str, Any], str]]:
    for node in graph.nodes.values():
        kind = validation.stage_class((), node, [])
        for key in registry.keys_by_role(kind.Params, "writes") if kind else ():
            if isinstance(node.get(key), str | os.PathLike):
                yield node, key


def _with_name(path: Any) -> str:
    stem, suffix = os.path.splitext(path)
    return str(path) if _PLACEHOLDER.search(str(path)) else f"{stem}-{{name}}{suffix}"


def _filled(value: Any, texts: dict[str, str]) -> Any:
    """A deep copy with the placeholders replaced. In an address, an item can add to the topic only."""
    if isinstance(value, dict):
        return {key: _filled(entry, texts) for key, entry in value.items()}
    if isinstance(value, list):
        return [_filled(entry, texts) for entry in value]
    if not isinstance(value, str | os.PathLike):
        return value
    if _URL.fullmatch(str(value)):
        texts = {key: re.sub("[%?&]", lambda m: f"%{ord(m[0]):02X}", text) for key, text in texts.items()}
    return _PLACEHOLDER.sub(lambda match: texts.get(match[1], match[0]), str(value))


def _items(words: Sequence[str], live: bool) -> list[str]:
    items: list[str] = []
    for word in words:
        if word.startswith("@") and not os.path.exists(word):
            items += _listed(Path(word[1:]))
        elif live or os.path.exists(word) or not re.search(r"[*?[]", word):
            items.append(word)
        elif found := sorted(filter(os.path.isfile, glob.glob(os.path.expanduser(word), recursive=True))):
            items += found
        else:
            raise InputError(f"--each: no file matches {word}")
    if any(_URL.fullmatch(item) for item in items):
        raise InputError("--each takes bare topics, such as plant/boiler. The broker is named in the graph's mqtt_in")
    items = list({item if live else os.path.abspath(item): item for item in items}.values())
    if not 0 < len(items) <= MAX_ITEMS:
        raise InputError(f"--each has {len(items):,} items, and takes from 1 to {MAX_ITEMS:,}")
    return items


def _listed(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_LIST_BYTES + 1)
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read the list {path}: {getattr(error, 'strerror', 'it is not UTF-8')}") from None
    if len(data) > _MAX_LIST_BYTES or "\0" in text:
        raise InputError(f"the list {path} must be text of at most {_MAX_LIST_BYTES >> 20} MiB")
    return [line.strip() for line in text.splitlines() if line.strip()]


def _names(items: list[str], live: bool) -> list[str]:
    """A file's stem or a topic, made fit for a file name. Those that would be alike get a checksum of the item."""
    names = [re.sub(r"^\.|[^\w.-]", "_", item if live else Path(item).stem)[:60] or "_" for item in items]
    counts = Counter(name.casefold() for name in names)
    return [
        name if counts[name.casefold()] == 1 else f"{name}-{zlib.crc32(os.fsencode(item)):08x}"
        for name, item in zip(names, items, strict=True)
    ]
