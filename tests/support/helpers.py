"""What several test modules need."""

import contextlib
import io
import itertools
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import soundfile

from streamflow.cli import main

COMMAND = [sys.executable, "-m", "streamflow"]


def db(error, reference):
    return float(10 * np.log10(np.sum(np.abs(error) ** 2) / np.sum(np.abs(reference) ** 2) + 1e-300))


def write_wav(path, samples, rate=8000, subtype="DOUBLE"):
    soundfile.write(path, samples, rate, subtype=subtype)
    return path


def read_wav(path):
    return soundfile.read(path, always_2d=True)[0]


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def cli(*words):
    """Run the command in this process. Anything but our own errors comes out as an exception."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(word) for word in words])
        except SystemExit as stop:
            return Outcome(stop.code or 0, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")


def succeed(*words):
    outcome = cli(*words)
    assert outcome.code == 0, outcome.err
    return outcome.out


def cli_process(*words, **options):
    """Run the command as a real process."""
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, timeout=300, **options)


def push_in_blocks(graph, inputs, sizes):
    """The graph's `array_out` signals when its `array_in` signals arrive in blocks of these sizes, in turn."""
    parts, start, length = [], 0, max(map(len, inputs.values()))
    with graph.start() as run:
        for size in itertools.cycle(sizes):
            if start >= length:
                break
            parts.append(run.push({name: x[start : start + size] for name, x in inputs.items()}))
            start += size
        parts.append(run.finish().outputs)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[-1]}


def resume_halfway(graph, inputs, at):
    """The outputs after frame `at` of a run that goes on, and of a fresh run that was given its state there."""
    head, rest = ({name: x[part] for name, x in inputs.items()} for part in (slice(at), slice(at, None)))
    with graph.start() as first:
        first.push(head)
        state = first.get_state()
        expected = first.complete(rest).outputs
    with graph.start() as second:
        second.set_state(state)
        return second.complete(rest).outputs, expected
