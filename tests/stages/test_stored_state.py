"""Buffers and filters store only samples, and go on from them to the bit."""

from pathlib import Path

import numpy as np
import pytest
from channels import correction_loop
from helpers import db, resume_halfway, write_wav
from hypothesis import example, given, settings
from hypothesis import strategies as st
from moving_for_tests import on_pair, random_pair, recovering
from scipy import signal

from streamflow.io.state.checkpoint_file import read_checkpoint, write_checkpoint
from streamflow.io.state.migrations import migrated
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.buffers.history import History
from streamflow.stages.filters.convolver import Convolver, PartitionedFilter
from streamflow.storable import from_plain, to_plain

LENGTHS = 1, 64, 65, 512, 513, 4096, 4097, 13_000  # on both sides of each size of partition


def leaves(value):
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [value, *(leaf for part in parts for leaf in leaves(part))]


def array_bytes(plain):
    return sum(leaf.nbytes for leaf in leaves(plain) if isinstance(leaf, np.ndarray))


@pytest.mark.parametrize("frames", [0, 5, 16, 37])
def test_a_history_stores_what_is_filled(rng, frames):
    history, x = History(16, 2, 4), rng.standard_normal((frames + 7, 2))
    history.append(x[:frames])
    assert array_bytes(to_plain(history)) == x[: min(frames, 16)].nbytes
    restored = from_plain(to_plain(history))
    restored.append(x[frames:])
    first = max(0, len(x) - 16)
    assert np.array_equal(restored.read(first, len(x)), x[first:])


@settings(max_examples=40)
@given(st.sampled_from(LENGTHS), st.sampled_from(LENGTHS), st.lists(st.integers(0, 9000), max_size=6))
@example(13_000, 1, [4096, 4096, 4095, 1, 9000, 9000])
@example(65, 13_000, [40_000])
def test_a_convolver_goes_on_from_its_state_to_the_bit(length, later_length, sizes):
    rng, capacity = np.random.default_rng(length), max(length, later_length)
    first, later = (PartitionedFilter(rng.standard_normal((taps, 1, 2))) for taps in (length, later_length))
    unbroken, restored = Convolver(first, capacity), Convolver(first, capacity)
    for size in sizes:
        block = rng.standard_normal((size, 2))
        assert np.array_equal(restored.process(block), unbroken.process(block))
        restored = from_plain(to_plain(restored))
    assert array_bytes(to_plain(restored)) <= 16 * (length + 2 + min(sum(sizes), 2 * max(64, capacity) + 4096))
    block = rng.standard_normal((5000, 2))
    assert np.array_equal(restored.with_filter(later).process(block), unbroken.with_filter(later).process(block))


def one_ring(convolver):
    """Version 1 kept the long windows behind the short ones, with no slot to spare."""
    windows = convolver.long_ring.reshape(-1, 8192)
    slots, newest = len(windows) - 1, convolver.position // 4096
    by_slot = sorted(range(newest - slots + 1, newest + 1), key=lambda k: k % slots)
    return np.hstack([convolver.ring[0], *(windows[k % len(windows)] for k in by_slot)])[None]


def as_version_1(tag, value, names, **inner):
    return {"$": tag, "items": {name: to_plain(getattr(value, name)) for name in names.split()} | inner}


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("at", [0, 700, 9000, 30_000])
def test_the_samples_are_recovered_from_the_spectra_of_version_1(rng, length, at):
    taps, x = rng.standard_normal(length), rng.standard_normal((at + 5000, 1))
    convolver = Convolver(PartitionedFilter(taps[:, None, None]))
    convolver.process(x[:at])
    response = as_version_1("partitioned_filter", convolver.response, "routes head bank length outputs inputs")
    old = as_version_1("convolver", convolver, "position past tails sums", response=response, ring=one_ring(convolver))
    wanted = signal.fftconvolve(x[:, 0], taps)[at : len(x)]
    assert db(from_plain(migrated(old, 1)).process(x[at:])[:, 0] - wanted, wanted) < -280


def test_the_response_in_a_checkpoint_of_version_1_is_that_of_its_design():
    state = read_checkpoint(Path(__file__).parents[1] / "runtime/stored/learning-1.npz")[0]["state"]
    designs = [leaf["items"] for leaf in leaves(state) if isinstance(leaf, dict) and leaf.get("$") == "inverse_design"]
    assert designs
    for design in designs:
        taps, response = from_plain(design["taps"]), from_plain(design["response"])
        assert len(taps) > 64  # so that some came from spectra
        assert np.allclose(response.paths, PartitionedFilter(taps).paths, rtol=0, atol=1e-13)


@pytest.mark.parametrize("at", [900, 2500, 39_000])
def test_the_exact_inverse_finds_its_gains_again(tmp_path, rng, at):
    pairs, starts = [random_pair(rng, 12), random_pair(rng, 9)], range(0, 40_000, 800)
    models = [on_pair(rng, pairs[k // 7 % 2], delay=2) for k in range(len(starts))]
    graph = recovering(tmp_path, Trajectory(models, starts), lookahead_ms=1500)
    heard = {"x": rng.standard_normal((at + 3000, 1))}
    resumed, expected = resume_halfway(graph, heard, at)
    assert np.array_equal(resumed["out"], expected["out"])
    with graph.start() as run:
        run.push({"x": heard["x"][:at]})
        stretches = [
            leaf for leaf in leaves(run.get_state()) if isinstance(leaf, dict) and leaf.get("$") == "moving_stretch"
        ]
    assert stretches
    assert all(len(stretch["items"]["gains"]) <= 1 for stretch in stretches)


def test_the_checkpoint_of_a_young_correction_is_a_few_copies_of_its_signal(tmp_path, rng):
    speaker = signal.lfilter([0, 0, 0.4, -1, 0.3], [1, -0.6, 0.5], signal.unit_impulse(128))
    write_wav(tmp_path / "speaker.wav", speaker)
    song = 0.03 * rng.standard_normal((3 * 8000, 1))
    with correction_loop({"path": tmp_path / "speaker.wav", "snr_db": 50}, rate=8000).start() as run:
        run.push({"x": song})
        write_checkpoint(tmp_path / "state.npz", {"state": run.get_state()})
    # The inverse holds the signal once, and the identifier its input twice, its output and its errors.
    assert (tmp_path / "state.npz").stat().st_size < 7 * song.nbytes
