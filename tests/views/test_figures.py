from streamflow.views.figures import node_line


def test_a_figure_in_two_units_is_named_once_and_a_counter_at_zero_not_at_all():
    figures = {"delay_frames": 480, "delay_ms": 10.0, "xruns": 0, "error_db": -31.23}
    assert node_line(figures) == "delay 480 frames (10 ms), error -31.2 dB"
