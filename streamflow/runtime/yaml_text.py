"""YAML as people save it, to plain values and the line of each. Nothing in a file can run code or exhaust memory."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import yaml

from streamflow.errors import ConfigError, Problem

MAX_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_VALUES = 100_000  # with every alias expanded

Where = tuple[str | int, ...]
Lines = dict[Where, int]

# YAML 1.2's core schema: `1e-3` is a number, while `no`, `1:30` and `2024-01-01` are text.
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]{0,30})")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|(0|[1-9][0-9]*)(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS |= {".inf": float("inf"), "-.inf": float("-inf"), ".nan": float("nan")}  # type: ignore[dict-item]
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"))
_MARKS += ((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))  # type: ignore[assignment]


def _refuse(place: str, message: str, suggestion: str = "") -> NoReturn:
    raise ConfigError([Problem(message, place, suggestion)]) from None


def read_text(path: Path) -> str:
    """The text of a graph file in UTF-8, UTF-16 or UTF-32."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        _refuse(str(path), f"cannot read the graph: {error.strerror}")
    if len(raw) > MAX_BYTES:
        _refuse(str(path), f"a graph may be at most {MAX_BYTES // 1024} KiB", "Is this the right file?")
    unmarked = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        _refuse(f"{path}:{line}", "this is not UTF-8 or UTF-16 text", "Save the graph as UTF-8.")


def _without_tabs(text: str, source: str) -> str:
    """YAML forbids most tabs, but they are unambiguous unless they share the indentation with spaces."""
    lines = text.split("\n")
    content = [(k, line) for k, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("#")]
    tabbed = [k for k, line in content if re.match(r" *\t", line)]
    if tabbed and any(line.startswith(" ") for _, line in content):
        _refuse(f"{source}:{tabbed[0] + 1}", "the indentation mixes tabs and spaces", "Indent with spaces only.")
    quoted_or_tab = re.compile(r"""("[^"]*"|'[^']*')|\t""")
    return "\n".join(quoted_or_tab.sub(lambda match: match[1] or "    ", line) for line in lines)


def plain_scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    return float(text) if _FLOAT.fullmatch(text) else text


class _Builder:
    """Values from parser events. Working from events bounds the depth before anything recurses."""

    def __init__(self, events: Iterator[Any], source: str) -> None:
        self.events, self.source = events, source
        self.lines: Lines = {}
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, depth
        self.count = self.deepest = 0
        self.duplicates: list[Problem] = []

    def place(self, event: Any) -> str:
        return f"{self.source}:{event.start_mark.line + 1}"

    def grow(self, event: Any, values: int, depth: int) -> None:
        self.count, self.deepest = self.count + values, max(self.deepest, depth)
        if self.count > MAX_VALUES:
            _refuse(self.place(event), f"a graph may hold at most {MAX_VALUES:,} values, aliases expanded")
        if depth > MAX_DEPTH:
            _refuse(self.place(event), f"values may be nested at most {MAX_DEPTH} deep")

    def value(self, event: Any, where: Where) -> Any:
        self.lines.setdefault(where, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                _refuse(self.place(event), f"*{event.anchor} names no earlier anchor", "Quote text that starts with *.")
            value, size, depth = self.anchors[str(event.anchor)]
            self.grow(event, size, len(where) + depth)
            return value
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            _refuse(self.place(event), f"the tag {event.tag} is not allowed in a graph", "Write a plain value.")
        before, outer, self.deepest = self.count, self.deepest, 0
        self.grow(event, 1, len(where))
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style or event.tag else plain_scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, (*where, k)) for k, item in enumerate(self.until(yaml.SequenceEndEvent))]
        else:
            value = self.mapping(where)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before, self.deepest - len(where)
        self.deepest = max(outer, self.deepest)
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def mapping(self, where: Where) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self.until(yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                _refuse(self.place(event), "a key must be plain text")
            key = event.value
            if key in own:
                message = f"the key '{key}' is given twice (first on line {self.lines[(*where, key)]})"
                self.duplicates.append(Problem(message, self.place(event), "Remove or rename one."))
            self.lines.setdefault((*where, key), event.start_mark.line + 1)  # type: ignore[union-attr]
            value = self.value(next(self.events), (*where, key))
            if key != "<<":
                own[key] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    _refuse(self.place(event), "<< takes a mapping, or a list of them")
                merged = part | merged
        return merged | own


def parse(text: str, source: str) -> tuple[Any, Lines]:
    """The one document in `text`, and the line of every key and list item in it."""
    text = _without_tabs(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), source)
    try:
        builder = _Builder(yaml.parse(text, yaml.SafeLoader), source)
        document = None
        for event in builder.events:
            if isinstance(event, yaml.DocumentStartEvent):
                found = builder.value(next(builder.events), ())
                if found is not None and document is not None:
                    _refuse(builder.place(event), "a second document starts here", "Keep one graph in a file.")
                document = document if found is None else found
    except yaml.MarkedYAMLError as error:
        mark, began = error.problem_mark, error.context_mark
        context = f" ({error.context}, from line {began.line + 1})" if began else ""
        advice = "Check the indentation, brackets and quotes; quote text that holds ': ' or starts with a symbol."
        _refuse(f"{source}:{mark.line + 1 if mark else 1}", f"not valid YAML: {error.problem}{context}", advice)
    except yaml.reader.ReaderError as error:
        line = text[: error.position].count("\n") + 1
        _refuse(f"{source}:{line}", "not valid YAML: a control character", "Is this the right file?")
    except (ValueError, OverflowError) as error:  # an escape such as "\UFFFFFFFF"
        _refuse(source, f"not valid YAML: {error}")
    if builder.duplicates:
        raise ConfigError(builder.duplicates)
    return document, builder.lines


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> Any:
        ambiguous = not isinstance(plain_scalar(data), str)
        return self.represent_scalar("tag:yaml.org,2002:str", data, style="'" if ambiguous else None)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(tuple, _Dumper.represent_list)
_Dumper.add_multi_representer(Path, lambda dumper, path: dumper.represent_str(str(path)))


def dump(value: Any) -> str:
    """YAML that `parse` reads back as the same value."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=116)
