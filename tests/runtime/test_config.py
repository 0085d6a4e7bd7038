import contextlib

import numpy as np
import pytest
from helpers import write_wav
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow import ConfigError, Graph, StreamflowError
from streamflow.runtime import registry, yaml_text

GOOD = """\
# café
block_size: 64
nodes:
  x: {type: noise, seconds: 1e-2, rate: 8000}
  g:
    type: gain
    in: x
    gain_db: -6
  y: {type: array_out, in: g}
"""


def problems(tmp_path, text):
    (tmp_path / "g.yaml").write_text(text)
    with pytest.raises(ConfigError) as caught:
        Graph.load(tmp_path / "g.yaml").check()
    return [str(problem).replace(f"{tmp_path}/", "") for problem in caught.value.problems]


def test_every_error_is_reported_at_once_with_its_line_and_a_suggestion(tmp_path):
    write_wav(tmp_path / "song.wav", np.zeros((10, 2)))
    found = problems(
        tmp_path,
        """blocksize: 3
nodes:
  a: {type: file_inn, path: song.wav}
  b: {type: file_in, path: sogn.wav, repeat: 0}
  c: {type: gain, in: song, gain_bd: 3}
  song: {type: file_in, path: song.wav}
  hiss: {type: noise, channels: 3, rate: 8000}
  fast: {type: noise}
  d: {type: mix, in: [song, hiss]}
  e: {type: mix, in: [song, fast]}
  f: {type: gain, in: g}
  g: {type: gain, in: f}
  h: {type: file_out, in: sonk, path: song.wav}
  i: {type: gain}
  j: {type: model_out, model: song, path: m.npz}
  k: {type: gain, in: song, gain_db: true}
""",
    )
    expected = [
        ("g.yaml:1: blocksize", "Did you mean 'block_size'"),
        ("g.yaml:3: a.type", "Did you mean 'file_in'"),
        ("g.yaml:4: b.repeat", "greater than or equal to 1"),
        ("g.yaml:4: b.path", "Did you mean 'song.wav'"),
        ("g.yaml:5: c.gain_bd", "Did you mean 'gain_db'"),
        ("g.yaml:9: d.in", "2 channels"),
        ("g.yaml:10: e.in", "48000 Hz"),
        ("g.yaml:1", "cycle"),
        ("g.yaml:13: h.path", "also an input"),
        ("g.yaml:13: h.in", "Did you mean 'song'"),
        ("g.yaml:14: i", "'in' is missing"),
        ("g.yaml:15: j.model", "publishes no model"),
        ("g.yaml:16: k.gain_db", "expected a number"),
    ]
    assert len(found) == len(expected), found
    for line, (place, words) in zip(found, expected, strict=True):
        assert line.startswith(place)
        assert words in line


@pytest.mark.parametrize(
    "saved",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.replace("\n", "\r\n").encode(),
        GOOD.replace("  ", "\t").encode(),
        GOOD.replace(": ", ":\t").encode(),
        f"---\n{GOOD}...\n".encode(),
    ],
)
def test_a_graph_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "g.yaml").write_bytes(saved)
    got = Graph.load(tmp_path / "g.yaml").run().outputs["y"]
    np.testing.assert_array_equal(got, Graph.from_yaml(GOOD).run().outputs["y"])
    assert len(got) == 80


BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "  x: {type: noise}\n", "g.yaml:10: the key 'x' is given twice (first on line 4)"),
        (GOOD.replace("    in", "\tin"), "g.yaml:7: the indentation mixes tabs and spaces"),
        ("nodes: !!python/object/apply:os.getcwd []", "is not allowed"),
        (BOMB, "at most 100,000 values"),
        ("[" * 5000, "nested at most"),
        ("a: &a [*a]", "no earlier anchor"),
        ("#" * 300_000, "at most 256 KiB"),
        ("", "not a graph"),
        ("nodes: {a: 3}", "must be a mapping"),
        ("nodes: [a]", "valid dictionary"),
        ("nodes:\n  a: {type: noise\n", "g.yaml:3: not valid YAML"),
    ],
    ids=range(11),
)
def test_unsafe_or_ambiguous_yaml_is_refused(tmp_path, text, message):
    assert message in problems(tmp_path, text)[0]


def test_paths_are_relative_to_the_graph_and_anchors_merge(tmp_path):
    folder = tmp_path / "mes données"
    folder.mkdir()
    write_wav(folder / "é 1.wav", np.ones(5))
    (folder / "g.yaml").write_text(
        "nodes:\n  no: {type: file_in, path: é 1.wav}\n  1: &g {type: gain, in: no, gain_db: 20}\n"
        "  2: {<<: *g, in: 1}\n  y: {type: array_out, in: 2}\n"
    )
    np.testing.assert_allclose(Graph.load(folder / "g.yaml").run().outputs["y"], 100)


SCALARS = st.none() | st.booleans() | st.integers(-(10**9), 10**9) | st.floats(allow_nan=False) | st.text(max_size=6)
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3), max_leaves=4)


@given(st.dictionaries(st.text("abn1e.-", min_size=1, max_size=4), VALUES | st.sampled_from(["1e3", "no", "TRUE"])))
def test_printed_yaml_reads_back_the_same(value):
    assert yaml_text.parse(yaml_text.dump(value), "g")[0] == value


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(GOOD)), st.text(":{}[],&*!|>'\"\\-?#\n\t \0x1", max_size=3)), max_size=4))
def test_damaged_text_raises_only_our_errors(edits):
    text = GOOD
    for at, inserted in edits:
        text = text[:at] + inserted + text[at + 1 :]
    with contextlib.suppress(StreamflowError):
        graph = Graph.from_yaml(text)
        graph.check()
        assert graph.description.nodes


@settings(max_examples=300)
@given(st.data())
def test_any_values_for_any_node_raise_only_our_errors(data):
    kind = data.draw(st.sampled_from(sorted(registry.built_in_types())))
    keys = [field.alias or name for name, field in registry.find_stage(kind).Params.model_fields.items()]
    graph = Graph.from_yaml(GOOD)
    graph.add("n", kind, **data.draw(st.dictionaries(st.sampled_from(keys), st.just("x") | VALUES)))
    with contextlib.suppress(StreamflowError):
        graph.check()
        assert "n" in graph.to_yaml()
