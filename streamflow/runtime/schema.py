"""The JSON Schema of graphs, from the stages' parameter classes."""

import inspect
from collections.abc import Iterable
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from streamflow.runtime import registry
from streamflow.runtime.plan import GraphParams
from streamflow.stages.contract import Params

Schema = dict[str, Any]


class _AsGraphsAreRead(GenerateJsonSchema):
    def str_schema(self, schema: Any) -> Schema:
        """A name may be a number, such as a column's."""
        return super().str_schema(schema) | {"type": ["string", "number"]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def sort(self, value: Schema, parent_key: str | None = None) -> Schema:
        return value


def graph_schema(types: Iterable[str]) -> Schema:
    """For graphs of these node types. `$defs` has each type under its name."""
    stages = {name: stage for name in sorted(types) if (stage := registry.find_stage(name))}
    classes: list[type[Params]] = [GraphParams, *dict.fromkeys(stage.Params for stage in stages.values())]
    references, found = models_json_schema(
        [(params, "validation") for params in classes], schema_generator=_AsGraphsAreRead
    )
    shared = found["$defs"]
    keys = {params: shared.pop(references[params, "validation"]["$ref"].rpartition("/")[2]) for params in classes}
    for name, stage in stages.items():
        own = keys[stage.Params]
        shared[name] = own | {
            "title": name,
            "description": inspect.cleandoc(stage.__doc__ or ""),
            "properties": {"type": {"const": name}, **own["properties"]},
        }
    # With `if`, and not `oneOf`, an editor blames the wrong key instead of listing every type that does not match.
    by_type = [
        {"if": {"properties": {"type": {"const": name}}, "required": ["type"]}, "then": {"$ref": f"#/$defs/{name}"}}
        for name in stages
    ]
    node = {"type": "object", "required": ["type"], "properties": {"type": {"enum": list(stages)}}, "allOf": by_type}
    graph = keys[GraphParams]
    graph["properties"]["nodes"]["additionalProperties"] = node
    return {"$schema": _AsGraphsAreRead.schema_dialect, **graph, "title": "streamflow graph", "$defs": shared}
