"""A graph from a file and `--set` options."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamflow.errors import InputError

if TYPE_CHECKING:
    from streamflow.runtime.graph import Graph

GraphFile = Annotated[Path, typer.Argument(metavar="GRAPH.yaml", help="The graph.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NODE.KEY=VALUE",
        help="Change one value, written as in YAML; may be repeated. A path here is relative to the current folder.",
    ),
]


def load_graph(path: Path, settings: list[str] | None) -> "Graph":
    from streamflow.runtime import registry, validation, yaml_text
    from streamflow.runtime.graph import Graph

    graph = Graph.load(path)
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        if not equals or not key:
            raise InputError(f"--set {setting}: write it as node.key=value")
        structured = text[:1] in tuple("[{'\"")
        value = yaml_text.parse(text, f"--set {key}")[0] if structured else yaml_text.plain_scalar(text)
        name, _, parameter = key.rpartition(".")
        kind = validation.stage_class((), graph.description.nodes.get(name, {}), [])
        if kind and any(parameter in registry.keys_by_role(kind.Params, role) for role in ("reads", "writes")):
            value = _from_here(value if structured or value is None else text)
        graph.set(key, value)
    return graph


def _from_here(value: object) -> object:
    if isinstance(value, list):
        return [_from_here(item) for item in value]
    return Path(value).absolute() if isinstance(value, str) and value != "-" and value[:2] != "~/" else value
