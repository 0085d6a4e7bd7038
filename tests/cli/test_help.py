import pkgutil
import re

import pytest
from helpers import succeed

from streamflow.cli import commands

NAMES = [found.name for found in pkgutil.iter_modules(commands.__path__)]


def sections(*words):
    """What stands at the start of the lines under each heading."""
    parts = re.findall(r"^(\S.*):\n((?:  .*\n)+)", succeed(*words, "--help"), re.MULTILINE)
    return {heading: re.findall(r"^  (?:-\w, )?(\S+)", body, re.MULTILINE) for heading, body in parts}


def test_every_command_is_listed_once_under_a_subject_with_a_whole_sentence():
    listed = sections()
    assert listed.pop("Options") == ["--version", "--help"]
    assert "Other commands" not in listed
    assert sorted(name for names in listed.values() for name in names) == NAMES
    assert not re.search(r"\w\.\.\.$", succeed("--help"), re.MULTILINE)


@pytest.mark.parametrize("name", NAMES)
def test_a_long_list_of_options_has_headings_and_none_is_left_over(name):
    listed = sections(name)
    assert len(listed.get("Options", [])) <= 4
    assert listed.get("Other options", ["--help"]) == ["--help"]
    flags = [flag for flags in listed.values() for flag in flags]
    assert len(flags) == len(set(flags))


@pytest.mark.parametrize("name", ["apply", "demo", "identify", "invert", "predict", "watch"])
def test_a_command_with_no_audio_device_names_record_only_in_its_closing_sentence(name):
    *options, closing = succeed(name, "--help").split("\n\n")
    assert "--record" not in "".join(options)
    assert closing.startswith("--record is accepted but does not apply here")


@pytest.mark.parametrize("name", ["correct", "run"])
def test_a_command_that_can_use_an_audio_device_lists_record(name):
    assert "--record" in sections(name)["Keeping the run"]
