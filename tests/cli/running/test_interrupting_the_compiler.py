import signal
import time

import pytest

from streamflow.cli.running.streaming import stop_on_signals


def test_ctrl_c_inside_the_compiler_is_raised_once_that_has_returned():
    compiler = {"__name__": "llvmlite.binding", "signal": signal}

    def compile_and_go_on():
        exec("signal.raise_signal(signal.SIGINT)\nreturned = True", compiler)
        for _ in range(1000):
            time.sleep(0.01)

    with stop_on_signals(), pytest.raises(KeyboardInterrupt):
        compile_and_go_on()
    assert compiler.get("returned")
