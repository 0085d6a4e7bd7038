import pytest

from streamflow.cli.show import show_run
from streamflow.views.figures import figure

RUN = {"frames": 480_000, "seconds": 10.0, "elapsed_s": 2.0, "speed": 5.0, "stopped": False}


@pytest.mark.parametrize(
    ("nodes", "more", "line"),
    [
        ({}, {}, "10 s of signal (480,000 frames) in 2 s, 5 x real time"),
        ({}, {"live": {}, "seconds": 9000.0}, "2.5 h of signal (480,000 frames)"),
        ({"write": {"path": "a.csv", "rows": 480_000}}, {}, "10 s of signal (480,000 frames) in 2 s, 5 x real time"),
        ({"read": {"rows": 1}, "write": {"path": "a.csv", "rows": 480_000}}, {}, "1 row in 2 s"),
    ],
)
def test_the_last_line_counts_what_was_read_in_its_own_unit(capsys, nodes, more, line):
    show_run(RUN | more | {"nodes": nodes}, False)
    assert capsys.readouterr().out.splitlines()[-1].split(maxsplit=1) == ["done", line]


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.5, "0.5 s"), (60, "60 s"), (125, "125 s"), (300.0, "5 min"), (7200, "2 h"), (86400, "1 day")],
)
def test_a_time_is_given_in_the_largest_unit_that_loses_nothing(seconds, text):
    assert figure("step_s", seconds) == ("step", text)
