import contextlib
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from rooms import wait_until
from threadpoolctl import threadpool_info

from streamflow.arrays import frozen_array
from streamflow.runtime.live.worker import LiveJobs, Worker


@pytest.fixture(scope="module")
def worker():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "2")
        started = Worker()
    with contextlib.closing(started):
        yield started


def finished(jobs, job):
    wait_until(lambda: jobs.ready(job, job.due))
    return job.result, job.error


def test_a_job_runs_elsewhere_on_one_thread_and_is_never_ready_early(worker):
    taken = []
    jobs = LiveJobs(worker, lambda *note: taken.append(note))
    first, second = jobs.submit(0, 50, os.getpid), jobs.submit(0, 10, threadpool_info)
    assert {pool["num_threads"] for pool in finished(jobs, second)[0]} == {1}
    assert not jobs.ready(first, 49)
    assert finished(jobs, first) == (worker.pid, None)
    assert worker.pid != os.getpid()
    assert taken == [(1, 10, None), (0, 50, None)]


def test_arrays_come_back_with_their_flags(worker, rng):
    jobs, large = LiveJobs(worker, print), rng.standard_normal((300_000, 2))
    frozen = frozen_array(large, "large")
    sent = [large, frozen, frozen.T, frozen[::3, :1], large[::3], frozen[:0], large[:0]]
    for before, after in zip(sent, finished(jobs, jobs.submit(0, 0, list, sent))[0], strict=True):
        assert np.array_equal(before, after)
        assert (after.flags.writeable, after.flags.aligned) == (before.flags.writeable, True)


@pytest.mark.parametrize(
    ("work", "reason"),
    [((int, "x"), "ValueError"), ((lambda: 0,), "pickle"), ((open, os.devnull), "pickle"), ((print, "x"), None)],
)
def test_a_job_that_fails_or_prints_harms_no_other(worker, work, reason):
    jobs = LiveJobs(worker, print)
    error = finished(jobs, jobs.submit(0, 0, *work))[1]
    assert reason in error if reason else error is None
    assert finished(jobs, jobs.submit(0, 0, abs, -2)) == (2, None)


def test_a_stopped_worker_holds_nothing_up_and_a_killed_one_is_replaced(worker):
    jobs, pid = LiveJobs(worker, print), worker.pid
    slow = jobs.submit(0, 0, time.sleep, 600)
    assert finished(jobs, jobs.submit(0, 0, abs, -1)) == (1, None)
    os.kill(pid, signal.SIGSTOP)
    stuck = jobs.submit(0, 0, np.sum, np.ones(1 << 20))  # far more than a pipe holds
    assert not jobs.ready(stuck, 0)
    with warnings.catch_warnings(record=True, action="always") as told:
        os.kill(pid, signal.SIGKILL)
        assert finished(jobs, slow) == (None, "the worker process ended with code -9")
        wait_until(lambda: told)
    assert "the stream goes on" in str(told[0].message)
    assert finished(jobs, jobs.submit(0, 0, os.getpid))[0] == worker.pid != pid
    assert worker.restarts == 1


NOTHING_LOADS = """
import sys, numpy as np
from numba.core.dispatcher import Dispatcher
from scipy import signal
from streamflow import Graph
from streamflow.stages import FilterParams, Stage

class Device(Stage):
    Params, is_live = FilterParams, True
    memory, random = np.zeros((2, 2)), np.random.default_rng(0)
    def process(self, block):
        heard, self.memory = signal.lfilter([0, 0.2, 0.1], [1, -1.1, 0.72], block, axis=0, zi=self.memory)
        return heard + 1e-5 * self.random.standard_normal(block.shape)

def loaded():
    ours = {name: module for name, module in sys.modules.items() if name.startswith("streamflow")}
    kernels = {value for module in ours.values() for value in vars(module).values() if isinstance(value, Dispatcher)}
    return {f"{kernel.__name__}{types}" for kernel in kernels for types in kernel.signatures} | set(ours)

graph = Graph(256)
graph.add("x", "noise", rate=8000, channels=2, level_db=-30)
graph.add("inverse", "inverse_filter", in_="x", model="guard")
graph.add("room", Device, in_="inverse")
graph.add("learn", "tib_identifier", input="inverse", output="room", coupling="separate", max_taps=2048)
graph.add("guard", "correction_guard", program="x", drive="inverse", heard="room", model="learn")

def stop_once_small(run):
    import time
    while run._supervisor.worker.is_busy:
        time.sleep(0.001)
    if run.progress()[0] > 40_000:
        nodes = run.summary()["nodes"]
        print(nodes["inverse"]["state"], nodes["learn"]["order"] < 20, *sorted(loaded() - before))
        run.stop()

with graph.start() as run:
    before = loaded()
    run.observe(stop_once_small)
    run.complete()
"""


def test_no_kernel_or_module_is_loaded_once_the_stream_runs():
    done = subprocess.run([sys.executable, "-c", NOTHING_LOADS], capture_output=True, text=True, timeout=600)
    assert done.stdout.split() == ["inverting", "True"], done.stderr
