import os
import subprocess
import sys

import pytest
from channels import identifier

from streamflow.io.children import start_module
from streamflow.kernels import turns
from streamflow.runtime import compilers
from streamflow.runtime.planner import plan_graph
from streamflow.stages.identification import loading

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the cache has no locks there")

KERNEL = """
import sys
from streamflow.kernels.jit import kernel

@kernel
def twice(x):
    return 2 * x

print("ready", flush=True)
sys.stdin.read()
print(repr(twice(1.5)), len(twice.stats.cache_misses))
"""


def test_of_two_processes_that_want_one_kernel_one_compiles_it(tmp_path):
    (tmp_path / "both.py").write_text(KERNEL)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    line, environment = [sys.executable, tmp_path / "both.py"], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with (
        subprocess.Popen(line, env=environment, **pipes) as first,
        subprocess.Popen(line, env=environment, **pipes) as second,
    ):
        assert [process.stdout.readline() for process in (first, second)] == ["ready\n"] * 2
        first.stdin.close()
        second.stdin.close()
        assert sorted(process.stdout.read() for process in (first, second)) == ["3.0 0\n", "3.0 1\n"]


@pytest.mark.parametrize(
    ("params", "subjects"),
    [
        ({}, ["tib", "reduction", "fit", "fir"]),
        ({"structure": "fir"}, ["fit", "fir"]),
        ({"order": 4, "refresh_s": 0}, ["tib", "fir"]),
    ],
)
def test_only_what_the_run_may_need_is_compiled(params, subjects):
    assert compilers.subjects_of(plan_graph(identifier(**params).description)) == subjects
    for subject in subjects:
        getattr(loading, subject)()


@pytest.mark.parametrize(("cores", "shares"), [(1, []), (2, ["tib fit fir"]), (3, ["tib fir", "fit"])])
def test_compilers_start_at_the_first_missing_kernel_and_end_with_the_run(monkeypatch, tmp_path, cores, shares):
    started = {}

    def start(module, environment, quiet):
        process = started[environment[compilers.SUBJECTS]] = start_module(module, environment, quiet)
        return process

    monkeypatch.setattr(compilers, "start_module", start)
    monkeypatch.setattr(compilers, "usable_cores", lambda: cores)
    with pytest.raises(KeyboardInterrupt), compilers.compiling_in_parallel(["tib", "fit", "fir"]):  # noqa: PT012
        assert not started
        for listener in 2 * turns.on_compiling:
            listener(str(tmp_path))
        raise KeyboardInterrupt
    assert list(started) == shares
    assert all(process.returncode in (0, -9) for process in started.values())
    assert not turns.on_compiling


def test_a_cache_without_locks_is_used_all_the_same(tmp_path):
    with turns.turn(str(tmp_path / "missing"), "kernel"):
        assert not turns.take(str(tmp_path / "missing"), "kernel")
