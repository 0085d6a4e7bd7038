"""`streamflow schema`."""

import json
from typing import Annotated

import typer


def command(markdown: Annotated[bool, typer.Option("--markdown", hidden=True)] = False) -> None:
    """Print the JSON Schema of graphs, so that an editor can complete and check them."""
    from streamflow.runtime import reference, registry, schema

    print(reference.node_reference() if markdown else json.dumps(schema.graph_schema(registry.known_types()), indent=2))
