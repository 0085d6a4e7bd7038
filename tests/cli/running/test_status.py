import os
import pty
import subprocess
import sys

import pytest

from streamflow.cli.running.status import status_line

GRAPH = "nodes: {read: {type: table_in, path: '-', columns: [a], rate: 1}, end: {type: null_out, in: read}}"
SCRIPT = """
from streamflow.cli import main
from streamflow.cli.running import status
status.FIRST_LOG_S = status.LOG_EVERY_S = 0.1
main()
"""


@pytest.mark.parametrize("terminal", [True, False])
def test_a_live_run_has_one_line_in_a_terminal_and_log_lines_in_a_pipe(tmp_path, terminal):
    (tmp_path / "g.yaml").write_text(GRAPH)
    ours, theirs = pty.openpty() if terminal else os.pipe()
    command, seen = [sys.executable, "-c", SCRIPT, "run", "g.yaml"], b""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": theirs}
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"TERM": "xterm"}, **pipes) as process:
        os.close(theirs)
        process.stdin.write(b"a\n" + b"1\n" * 70)
        process.stdin.flush()
        while seen.count(b"70 rows") < 2:
            more = os.read(ours, 4096)
            assert more, seen
            seen += more
        process.communicate()
    os.close(ours)
    assert process.returncode == 0
    assert (b"\r\x1b[K0:00:" in seen, b"\n" in seen, seen.startswith(b"status: ")) == (terminal, *[not terminal] * 2)


def test_the_line_has_load_mishaps_and_error_and_names_cannot_steer_the_terminal():
    nodes = {"room": {"xruns": 2, "underruns": 1}, "a\x1b[2J\nb": {"error_db": -31.24}, "eq": {"state": "bypassed"}}
    line = status_line({"elapsed_s": 3725.2, "live": {"load_percent": 12.3}, "nodes": nodes})
    assert line == "1:02:05, load 12 %, xruns 3, a\\x1b[2J b error -31.2 dB, eq bypassed"
