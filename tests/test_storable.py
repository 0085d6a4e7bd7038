"""What classes store, and how stored state outlives changes to them."""

import ast
import dataclasses
import importlib
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest

import streamflow
from streamflow.errors import InputError
from streamflow.io.state import migrations
from streamflow.io.state.migrations import Migration, migrated
from streamflow.storable import declarations, from_plain, storable, to_plain


@storable("test_meter", "total count", peak="largest")
class Meter:
    count = 0

    def __init__(self, total, count, largest):
        self.total, self.count, self.largest = total, count, largest
        self.rebuild()

    def rebuild(self):
        self.mean = self.total / max(self.count, 1)


@storable("test_ring", "filled")
class Ring:
    def __init__(self):
        self.samples = np.array([1.0, 2, 0, 0])

    @property
    def filled(self):
        return np.trim_zeros(self.samples)

    @filled.setter
    def filled(self, values):
        self.samples = np.pad(values, (0, 4 - len(values)))


@storable("test_span", stop="end")
@dataclasses.dataclass(frozen=True)
class Span:
    start: int
    end: int
    step: int = 1


def stored(tag, **items):
    return {"$": tag, "items": items}


def test_only_the_declared_names_are_stored():
    assert to_plain(Meter(6.0, 3, 4.0)) == stored("test_meter", total=6.0, count=3, peak=4.0)


def test_a_renamed_attribute_is_read_from_its_stored_name_and_the_rest_is_rebuilt():
    meter = from_plain(stored("test_meter", total=6.0, count=3, peak=4.0))
    assert vars(meter) == {"total": 6.0, "count": 3, "largest": 4.0, "mean": 2.0}


def test_an_added_name_gets_its_default_and_a_dropped_one_is_ignored():
    meter = from_plain(stored("test_meter", total=6.0, peak=4.0, scratch=[1]))
    assert meter.count == 0
    assert not hasattr(meter, "scratch")


def test_a_dataclass_stores_its_fields():
    assert to_plain(Span(1, 5, 2)) == stored("test_span", start=1, stop=5, step=2)
    assert from_plain(stored("test_span", start=1, stop=5)) == Span(1, 5, 1)


def test_a_property_stores_part_of_an_array():
    plain = to_plain(Ring())
    assert plain["items"]["filled"].tolist() == [1, 2]
    assert from_plain(plain).samples.tolist() == [1, 2, 0, 0]


def test_a_missing_name_is_reported_with_its_class():
    with pytest.raises(InputError, match="'test_meter' lacks its 'peak'"):
        from_plain(stored("test_meter", total=6.0, count=3))


def test_an_unknown_class_is_refused_either_way():
    with pytest.raises(InputError, match="holds a 'test_nothing'"):
        from_plain(stored("test_nothing"))
    with pytest.raises(TypeError, match="mark its class @storable"):
        to_plain([object()])


def test_migrations_run_in_order_from_the_stored_version_and_reach_inner_objects(monkeypatch):
    steps = {
        2: Migration(
            converted={"test_gauge": lambda items: {"sum": items["mean"] * items["count"], **items}},
            renamed={"test_gauge": {"sum": "total", "top": "highest"}},
            retagged={"test_gauge": "test_meter"},
        ),
        3: Migration(renamed={"test_meter": {"highest": "peak"}}),
    }
    monkeypatch.setattr(migrations, "MIGRATIONS", steps)
    monkeypatch.setattr(migrations, "VERSION", 3)
    forms = {
        1: stored("test_gauge", mean=2.0, count=3, top=4.0),
        2: stored("test_meter", total=6.0, count=3, highest=4.0),
        3: stored("test_meter", total=6.0, count=3, peak=4.0),
    }
    for version, form in forms.items():
        state = from_plain(migrated({"meters": {"$": "tuple", "items": [form]}}, version))
        assert vars(state["meters"][0]) == vars(Meter(6.0, 3, 4.0))


@pytest.fixture(scope="module")
def ours():
    for module in pkgutil.walk_packages(streamflow.__path__, "streamflow."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    found = [each for each in declarations() if each.cls.__module__.startswith("streamflow.")]
    assert {"history", "channel_model", "time_grid"} <= {each.tag for each in found}
    return found


def test_every_class_of_ours_declares_what_it_stores(ours):
    assert [each.tag for each in ours if not each.attributes] == []


def test_no_two_classes_of_ours_share_a_tag(ours):
    files = Path(streamflow.__file__).parent.rglob("*.py")
    tags = [tag for file in files for tag in re.findall(r'^@storable\(\s*"(\w+)"', file.read_text("utf-8"), re.M)]
    assert sorted(tags) == sorted(each.tag for each in ours)


def test_no_stored_name_is_private(ours):
    assert [(each.tag, name) for each in ours for name in each.attributes or () if name.startswith("_")] == []


def uses_of_self(cls):
    """For each method of the class and its bases, the attributes that it assigns and those that it reads."""
    uses = {}
    for base in cls.__mro__[:-1]:
        for method in ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body:
            if isinstance(method, ast.FunctionDef):
                assigned, read = uses.setdefault(method.name, (set(), set()))
                for node in ast.walk(method):
                    if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
                        (assigned if isinstance(node.ctx, ast.Store) else read).add(node.attr)
    return uses


def lost_attributes(declared):
    """Those that some method assigns, but neither loading nor `rebuild` does."""
    uses, restored = uses_of_self(declared.cls), set((declared.attributes or {}).values())
    run, waiting = set(), ["rebuild", *restored]
    while waiting:
        if (name := waiting.pop()) in uses and name not in run:
            run.add(name)
            restored |= uses[name][0]
            waiting += uses[name][1]
    return set().union(*(assigned for assigned, _ in uses.values())) - restored


def test_every_attribute_is_stored_or_rebuilt(ours):
    assert {each.tag: lost for each in ours if (lost := lost_attributes(each))} == {}
