"""The node reference of the manual, from the schema."""

import json
from collections.abc import Iterator

from streamflow.runtime import registry
from streamflow.runtime.schema import Schema, graph_schema

_HEAD = """\
# Node reference

<!-- Generated from the parameter classes: streamflow schema --markdown > docs/nodes.md -->

Every node type and key. [graphs.md](graphs.md) says how they are put together. A key that has no default and is not
required may be left out.

`streamflow schema` prints the same as a JSON Schema, with the nodes of other installed packages too:

```sh
streamflow schema > graph.schema.json
```

An editor that uses the YAML language server then completes and checks a graph whose first line is
`# yaml-language-server: $schema=graph.schema.json`. The schema knows keys, types and limits. Only `streamflow check`
knows whether the edges, files and rates fit together.
"""
_ROLES = {"signal": "node with a signal", "model": "node with models", "reads": "file", "writes": "file"}
_KINDS = {"integer": "whole number", "number": "number", "boolean": "true or false", "object": "mapping"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def _values(schema: Schema, text: str) -> str:
    """What a key takes, in words. `text` is what a string stands for."""
    if "anyOf" in schema:
        choices = [_values(choice, text) for choice in schema["anyOf"] if choice.get("type") != "null"]
        return " or ".join(dict.fromkeys(choices))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{choice}`" for choice in schema.get("enum") or [schema["const"]])
    if "$ref" in schema:
        return "mapping"
    if "prefixItems" in schema:
        return f"[{', '.join(_values(item, text) for item in schema['prefixItems'])}]"
    if schema.get("type") == "array":
        least, most = schema.get("minItems", 0), schema.get("maxItems")
        count = "" if most is None else f" of {most}" if least == most else f" of up to {most}"
        return f"list{count} ({_values(schema.get('items', {}), text)})"
    if "type" not in schema:
        return "any value"
    bounds = ", ".join(f"{sign} {schema[key]:.10g}" for key, sign in _BOUNDS.items() if key in schema)
    return f"{_KINDS.get(str(schema['type']), text)} {bounds}".rstrip()


def _table(schema: Schema, roles: dict[str, str]) -> Iterator[str]:
    yield "| key | value | default | meaning |\n|---|---|---|---|"
    for key, entry in schema["properties"].items():
        if key != "type":
            given = entry.get("default")
            default = "" if given is None else f"`{given if isinstance(given, str) else json.dumps(given)}`"
            cells = [f"`{key}`", _values(entry, roles.get(key, "text"))]
            cells += ["required" if key in schema.get("required", ()) else default, entry.get("description", "")]
            yield "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"


def node_reference() -> str:
    schema = graph_schema(registry.built_in_types())
    stages = {name: stage for name in sorted(registry.built_in_types()) if (stage := registry.find_stage(name))}
    lines = [_HEAD, ", ".join(f"[{name}](#{name})" for name in stages), "\n## The graph\n"]
    lines += _table(schema, {"checkpoint": "file"})
    for name, stage in stages.items():
        roles = {key: text for role, text in _ROLES.items() for key in registry.keys_by_role(stage.Params, role)}
        node = schema["$defs"][name]
        lines += [f"\n## {name}\n\n{node['description']}\n", *_table(node, roles)]
    return "\n".join(lines)
