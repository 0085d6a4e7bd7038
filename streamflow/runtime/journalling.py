"""The journal beside a checkpoint: who has a part in it, and its replay when a run goes on after a crash."""

import contextlib
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from streamflow.io.state.journal import JournalledInput, JournalPart, empty_folder
from streamflow.runtime.node import Node
from streamflow.runtime.scheduler import Scheduler


class Journalling:
    def __init__(self, checkpoint: Path, scheduler: Scheduler) -> None:
        target = Path(os.path.realpath(checkpoint))
        self._folder, self._scheduler = target.with_name(f"{target.name[:200]}.journal"), scheduler
        self._parts: dict[Node, list[JournalPart]] = {}
        self._inputs: dict[Node, JournalledInput] = {}

    def open(self, resumed: bool) -> None:
        """Once the stages have their state. Without a checkpoint to go on from, an old journal means nothing."""
        if not resumed:
            empty_folder(self._folder)
        for node in self._scheduler.nodes.values():
            offered: list[object] = getattr(node.stage, "journal_parts", list)()
            self._parts[node] = [part for part in offered if isinstance(part, JournalPart)]
            for part in offered:
                if isinstance(part, JournalledInput):
                    self._inputs[node] = part
        for node, part in self._each_part():
            name = f"{_file_name(node.name)}.{self._parts[node].index(part)}"
            part.join_journal(self._folder / name, self._is_replayable(node))

    def _each_part(self) -> Iterator[tuple[Node, JournalPart]]:
        """An error meanwhile is blamed on the part's node."""
        blamed = self._scheduler.current
        for node, parts in self._parts.items():
            self._scheduler.current = node
            yield from ((node, part) for part in parts)
        self._scheduler.current = blamed

    def _is_replayable(self, node: Node) -> bool:
        upstream, waiting = set[Node](), [node]
        while waiting:
            found = {self._scheduler.nodes[name] for name in waiting.pop().planned.inputs} - upstream
            upstream |= found
            waiting += found
        return all(one in self._inputs for one in [node, *upstream] if one.is_source)

    def covers_every_source(self) -> bool:
        return bool(self._inputs) and all(node in self._inputs for node in self._scheduler.sources)

    def replay(self, resumed: bool) -> None:
        """Run the graph on what the journals hold, until it comes no further."""
        before = None
        while resumed and self._inputs and before != (before := self._progress()):
            self._scheduler.read_sources()
            self._scheduler.drain()
        for _, part in self._each_part():
            part.replay_ended()

    def _progress(self) -> list[tuple[int, int]]:
        return [(node.position, part.left_to_replay()) for node, part in self._inputs.items()]

    def before_last_checkpoint(self) -> None:
        for _, part in self._each_part():
            part.before_last_checkpoint()

    def checkpointed(self) -> None:
        for _, part in self._each_part():
            part.checkpointed()

    def tidy(self) -> None:
        """A run that ends in good order mostly leaves the folder empty."""
        with contextlib.suppress(OSError):
            self._folder.rmdir()


def _file_name(node: str) -> str:
    """The node's name, with a checksum unless it is plain enough for every file system."""
    plain = re.sub(r"[^a-z0-9_]", "_", node)[:60]
    return plain if plain == node else f"{plain}-{zlib.crc32(node.encode(errors='replace')):08x}"
