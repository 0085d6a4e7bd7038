"""Which stages go on through a reload, and how a new graph takes the stream over from the old one."""

import os
from collections import deque
from typing import Any

import numpy as np

from streamflow.errors import InputError
from streamflow.io.timing.timestamps import TIMESTAMPS
from streamflow.runtime import identity, registry
from streamflow.runtime.node import Node, Queue
from streamflow.runtime.plan import Plan, PlannedNode
from streamflow.runtime.scheduler import Scheduler
from streamflow.stages.trajectories.following import trajectory_of

Stamps = dict[str, list[tuple[int, int]]]


def file_stamps(plan: Plan) -> Stamps:
    """The size and the time of each node's input files."""
    found = {name: [os.stat(path) for path in identity.files(node, "reads")] for name, node in plan.nodes.items()}
    return {name: [(one.st_size, one.st_mtime_ns) for one in stats] for name, stats in found.items()}


def check_reloadable(old: Plan, new: Plan) -> None:
    if old.settings.checkpoint or new.settings.checkpoint:
        raise InputError("a run with a checkpoint cannot be reloaded, as the checkpoint belongs to one graph")
    if any(node.format and TIMESTAMPS in node.format.extras for node in old.nodes.values()):
        raise InputError("a graph that reads a table or a topic cannot be reloaded, as rows would lose their times")
    if new.settings.block_size != old.settings.block_size:
        raise InputError("block_size cannot change while the graph runs: restart it")
    if new.is_live != old.is_live:
        raise InputError("a reload cannot add the first audio device or remove the last: restart the graph")


def _essence(node: PlannedNode) -> tuple[Any, ...]:
    """All that a stage's state depends on. Where its inputs come from is no part of it."""
    stage, models = node.stage, node.stage.model_format
    edges = [name for role in ("signal", "model") for name in registry.keys_by_role(stage.Params, role).values()]
    keys = {name: value for name, value in stage.params if name not in (*edges, *stage.tunable)}
    formats = [(given.rate, given.channels, given.names) for given in node.input_formats]
    return type(stage), keys, formats, models and (models.rate, models.inputs, models.outputs, models.fixed is None)


def unchanged_nodes(old: Plan, new: Plan, before: Stamps, now: Stamps) -> set[str]:
    kept: set[str] = set()
    for name, node in new.nodes.items():  # producers first
        if name in old.nodes and before[name] == now[name] and _equal(_essence(old.nodes[name]), _essence(node)):
            models = node.stage.model_format
            same_producer = node.model_from in kept and node.model_from == old.nodes[name].model_from
            if not (models and (models.fixed or trajectory_of(models))) or same_producer:  # it is built around those
                kept.add(name)
    return kept


def _equal(one: object, other: object) -> bool:
    try:
        return bool(one == other)
    except ValueError:  # a key holds an array
        return False


def rewired(old: Scheduler, plan: Plan, kept: set[str]) -> Scheduler:
    """A scheduler for `plan` that stands where `old` stands. Waiting frames stay on the edges into kept nodes."""
    new = Scheduler(plan)
    clock = max((node.position for node in old.sources), default=0)
    for name, node in new.nodes.items():
        if name in kept:
            before = old.nodes[name]
            for attribute in ("position", "origin", "finished", "failure", "seconds", "model"):
                setattr(node, attribute, getattr(before, attribute))
            if node.planned.model_from == before.planned.model_from and node.planned.model_from in kept:
                node.inbox = before.inbox
        else:
            node.position = node.origin = min((new.nodes[one].position for one in node.planned.inputs), default=clock)
        for k, (source, queue) in enumerate(zip(node.planned.inputs, node.queues, strict=True)):
            _refill(queue, node, new.nodes[source], old.nodes[name].queues[k] if name in kept else None)
    for name, node in new.nodes.items():
        producer = node.producer
        is_new = name not in kept or old.nodes[name].planned.model_from != node.planned.model_from
        if is_new and producer is not None and producer.model is not None and not node.finished:
            node.inbox.append((node.position, producer.model))
    return new


def _refill(queue: Queue, reader: Node, source: Node, before: Queue | None) -> None:
    """Make the queue as long as the distance between its ends, and its delay, call for."""
    queue.ended = source.finished or reader.finished
    held = np.concatenate([np.zeros((0, queue.channels)), *(before.blocks if before else ())])
    frames = len(held) if queue.ended else max(0, source.position + queue.frames - reader.position)
    held = np.pad(held[max(0, len(held) - frames) :], ((max(0, frames - len(held)), 0), (0, 0)))
    queue.blocks, queue.frames = deque([held] if frames else []), frames
