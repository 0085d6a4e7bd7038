import json
from pathlib import Path

import pytest
import yaml
from helpers import succeed
from jsonschema import Draft202012Validator

from streamflow import ConfigError, Graph
from streamflow.runtime import registry

ROOT = Path(__file__).parents[2]
CONFIGS = sorted((ROOT / "configs").rglob("*.yaml"))
NOISE = "{type: noise, rate: 8000, seconds: 1}"


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(succeed("schema"))
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_the_example_graphs_are_valid(validator, path):
    validator.validate(Graph.load(path).description.document)


def test_a_name_may_be_a_number(validator):
    text = f"nodes: {{'1': {NOISE}, end: {{type: null_out, in: 1}}}}"
    Graph.from_yaml(text).check()
    validator.validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    ("node", "blamed"),
    [
        ("{type: gian, in: a}", "gian"),
        ("{in: a}", "'type' is a required"),
        ("{type: gain}", "'in' is a required"),
        ("{type: gain, in: a, gain_bd: 3}", "gain_bd"),
        ("{type: gain, in: a, gain_db: loud}", "loud"),
        ("{type: tib_identifier, input: a, output: a, order: 99999}", "99999"),
        ("{type: tib_identifier, input: a, output: a, structure: iir}", "iir"),
    ],
)
def test_what_check_refuses_in_a_node_is_the_one_error(validator, node, blamed):
    text = f"nodes: {{a: {NOISE}, b: {node}}}"
    with pytest.raises(ConfigError):
        Graph.from_yaml(text).check()
    (error,) = validator.iter_errors(yaml.safe_load(text))
    assert blamed in error.message


@pytest.mark.parametrize("text", ["{}", "nodes: {}", f"{{blocksize: 1, nodes: {{a: {NOISE}}}}}"])
def test_the_top_level_is_checked(validator, text):
    assert not validator.is_valid(yaml.safe_load(text))


def test_every_type_and_key_is_described(validator):
    for name in registry.built_in_types():
        node = validator.schema["$defs"][name]
        assert node["description"], name
        assert [key for key, entry in node["properties"].items() if "description" not in entry] == ["type"], name


def test_the_node_reference_is_up_to_date():
    stale = (ROOT / "docs/nodes.md").read_text(encoding="utf-8") != succeed("schema", "--markdown")
    assert not stale, "run: streamflow schema --markdown > docs/nodes.md"
