"""From a description to a plan: stages in running order, with formats and latencies. Or every reason why not."""

import contextlib
import graphlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamflow.errors import ConfigError, InputError, suggest
from streamflow.io.state.checkpoint_file import read_checkpoint
from streamflow.io.timing.stream_names import STREAM_NAMES
from streamflow.runtime import registry, validation
from streamflow.runtime.description import Description
from streamflow.runtime.plan import MAX_NODES, GraphParams, Plan, PlannedNode
from streamflow.runtime.validation import Finding
from streamflow.stages.contract import ModelFormat, ParamError, Stage

Edges = dict[str, list[tuple[str, str]]]  # node: [(key, producer)]


def plan_graph(description: Description) -> Plan:
    findings: list[Finding] = []
    settings = validation.validated(GraphParams, description.document, (), description.folder, findings)
    given = description.document.get("nodes")
    malformed = given.keys() - description.nodes.keys() if isinstance(given, dict) else set()
    for name in malformed:
        findings.append((("nodes", name), "a node must be a mapping", "Write it as name: {type: ..., key: value}."))
    kinds, stages = _stages(description, findings) if len(description.nodes) <= MAX_NODES else ({}, {})
    findings.extend(validation.file_findings(description, kinds))
    if settings and settings.checkpoint:
        _show_stored_state(settings.checkpoint, stages)
    signals, models = (_edges(description, kinds, role, findings) for role in ("signal", "model"))
    order, loops = _running_order(signals, models, findings)

    faulty = {where[1] for where, _, _ in findings if len(where) > 1}
    for name, keys in description.nodes.items() if malformed else ():  # an edge from such a node is missing
        if any(str(value) in malformed for entry in keys.values() for value in validation.listed(entry)):
            faulty.add(name)
    nodes: dict[str, PlannedNode] = {}
    for name in order:
        if name in stages and name not in faulty:
            model_from = models[name][0][1] if models[name] else None
            node = PlannedNode(name, stages[name], [source for _, source in signals[name]], model_from, name in loops)
            needs = node.inputs + ([model_from] if model_from and not node.closes_loop else [])
            if all(source in nodes for source in needs) and _negotiate(node, nodes, signals[name], models, findings):
                nodes[name] = node
    for node in nodes.values():
        if node.model_from in nodes:
            _check_model_edge(node, nodes[node.model_from], models[node.name][0][0], findings)
    if any(node.stage.is_live for node in nodes.values()):
        from streamflow.runtime.feedback import feedback_findings  # only a live graph loads the device stages

        findings.extend(feedback_findings(nodes))
        if settings and settings.checkpoint:
            advice = "Save the model with model_out, and begin the next run from it with start_from."
            findings.append((("checkpoint",), "an audio device cannot wait while a checkpoint is written", advice))
    if findings or settings is None:
        findings.sort(key=lambda finding: description.line(finding[0]))
        raise ConfigError(description.problem(*finding) for finding in findings)
    return Plan(settings, nodes, description)


def _stages(
    description: Description, findings: list[Finding]
) -> tuple[dict[str, type[Stage[Any]]], dict[str, Stage[Any]]]:
    kinds, stages = {}, {}
    for name, node in description.nodes.items():
        kind = validation.stage_class(("nodes", name), node, findings)
        if kind is not None:
            kinds[name] = kind
            values = {key: value for key, value in node.items() if key != "type"}
            params = validation.validated(kind.Params, values, ("nodes", name), description.folder, findings)
            if params is not None:
                stages[name] = kind(params)
    return kinds, stages


def _show_stored_state(checkpoint: Path, stages: dict[str, Stage[Any]]) -> None:
    """To the stages whose format depends on it. What is wrong with a checkpoint is reported when the run starts."""
    if recalls := {name: stage.recall for name, stage in stages.items() if hasattr(stage, "recall")}:
        with contextlib.suppress(InputError, OSError):
            stored = read_checkpoint(checkpoint)[0]["state"] if checkpoint.is_file() else {}
            for name in recalls.keys() & stored.keys():
                if stored[name].get("position") and isinstance(state := stored[name].get("stage"), dict):
                    recalls[name](state)


def _edges(description: Description, kinds: dict[str, type[Stage[Any]]], role: str, findings: list[Finding]) -> Edges:
    nodes = description.nodes
    edges: Edges = {name: [] for name in nodes}
    for name, kind in kinds.items():
        for key in registry.keys_by_role(kind.Params, role):
            for value in validation.listed(nodes[name].get(key)):
                if str(value) in nodes:
                    edges[name].append((key, str(value)))
                elif isinstance(value, str | int | float) and value not in description.document["nodes"]:
                    others = nodes.keys() - {name}
                    findings.append((("nodes", name, key), f"there is no node '{value}'", suggest(value, others)))
    return edges


def _running_order(signals: Edges, models: Edges, findings: list[Finding]) -> tuple[list[str], set[str]]:
    """Producers before consumers, and the nodes whose model edge points against that order."""
    needs = {name: [source for _, source in edges] for name, edges in signals.items()}
    for name, edges in models.items():
        if not signals[name]:  # such a node has no clock but that of its producer, so it cannot run first
            needs[name] += [source for _, source in edges]
    while cycle := _cycle(needs):
        message = f"these nodes form a cycle: {' -> '.join(cycle)}"
        findings.append((("nodes", cycle[1]), message, "Only a model edge into a filter may close a loop."))
        needs[cycle[1]].remove(cycle[0])
    loops = set()
    for name, edges in models.items():
        for _, source in edges if signals[name] else ():
            needs[name].append(source)
            if _cycle(needs):
                needs[name].pop()
                loops.add(name)
    return list(graphlib.TopologicalSorter(needs).static_order()), loops


def _cycle(needs: dict[str, list[str]]) -> list[str]:
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return list(error.args[1])
    return []


def _negotiate(
    node: PlannedNode,
    planned: dict[str, PlannedNode],
    edges: list[tuple[str, str]],
    models: Edges,
    findings: list[Finding],
) -> bool:
    """Settle the node's formats and latency. False, with a finding, if its inputs do not suit it."""
    stage, formats = node.stage, node.input_formats
    try:
        for key, source in edges:
            given = planned[source].format
            if given is None:
                raise ParamError(key, f"'{source}' has no signal out", "Name a source or a filter.")
            if formats and given.rate != formats[0].rate:
                message = f"'{source}' runs at {given.rate:g} Hz but '{edges[0][1]}' at {formats[0].rate:g} Hz"
                raise ParamError(key, message, "Give the sources one rate; file_in resamples with its 'rate' key.")
            if given.interleaved and not stage.takes_interleaved():
                if getattr(given.extras.get(STREAM_NAMES), "name", None) == "series":
                    advice = "Name series as the columns (streamflow inspect lists them), or give --series none."
                    raise ParamError(key, f"'{source}' carries several series, which this node would mix up", advice)
                message = f"'{source}' carries many topics, which this node would mix up"
                raise ParamError(key, message, "Name one topic, or run a copy of the graph for each with --each.")
            formats.append(given)
        node.latency = max((given.latency for given in formats), default=0)
        if node.model_from and not node.closes_loop:
            stage.model_format = _published(planned[node.model_from], models[node.name][0][0])
        out = stage.plan(formats)
        node.format = out and replace(out, latency=node.latency + stage.latency)
        node.publishes = stage.plan_models(formats)
    except InputError as error:
        findings.append(_blame(node, error))
        return False
    return True


def _published(producer: PlannedNode, key: str) -> ModelFormat:
    if producer.publishes is None:
        raise ParamError(key, f"'{producer.name}' publishes no model", "Name an identifier, a reducer or a model_in.")
    return producer.publishes


def _check_model_edge(node: PlannedNode, producer: PlannedNode, key: str, findings: list[Finding]) -> None:
    try:
        model = node.stage.model_format = _published(producer, key)
        rate = node.input_formats[0].rate if node.input_formats else None
        if rate and model.rate and not model.fixed and model.rate != rate:
            raise ParamError(key, f"the models are for {model.rate:g} Hz but the signal runs at {rate:g} Hz")
        node.stage.check_model(model)
    except InputError as error:
        findings.append(_blame(node, error))


def _blame(node: PlannedNode, error: InputError) -> Finding:
    if isinstance(error, ParamError):
        return ("nodes", node.name, error.key), error.message, error.suggestion
    return ("nodes", node.name), str(error), ""
