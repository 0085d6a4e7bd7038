"""A channel's zero sweeps from 0.5 across the unit circle to 2 and back. The naive inverse blows up; ours does not."""

import math
import sys
from pathlib import Path

import numpy as np
import soundfile

from streamflow.arrays import Array
from streamflow.cli.running.streaming import RunOptions, run_graph
from streamflow.graphs.audio import FILE_BLOCK, identify_graph
from streamflow.io.audio.writer import write_audio
from streamflow.runtime.graph import Graph

_RATE, _SECONDS, _SNR_DB, _MEMORY_S, _LOOKAHEAD_MS = 8000, 20, 50, 0.02, 100
_METHODS = ("stationary", "exact")
_ROW_S = 2


def _naive_inverse(heard: Array, zero: Array) -> Array:
    """Solve each frame's equation in turn, with the true zero."""
    out, last = [], 0.0
    for sample, factor in zip(heard.tolist(), zero.tolist(), strict=True):
        out.append(last := sample + factor * last)
    return np.array(out)


def _error(estimate: Array, truth: Array) -> str:
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = float(np.sum((estimate - truth) ** 2) / np.sum(truth**2))
    return f"{10 * math.log10(ratio):.1f} dB" if math.isfinite(ratio) else "overflow"


def _table(zero: Array, truth: Array, estimates: dict[str, Array]) -> str:
    rows = [["seconds", "zero", *estimates]]
    for first, last in [*((second, second + _ROW_S) for second in range(0, _SECONDS, _ROW_S)), (0, _SECONDS)]:
        span = slice(first * _RATE, last * _RATE)
        moved = f"{zero[span][0]:.1f} to {zero[span][-1]:.1f}" if last - first == _ROW_S else "all"
        rows.append([f"{first} to {last}", moved, *(_error(each[span], truth[span]) for each in estimates.values())])
    return "\n".join("".join(f"{cell:>13}" for cell in row) for row in rows)


def _recovery_graph(folder: Path) -> Graph:
    graph = Graph(FILE_BLOCK)
    graph.add("moving", "model_in", path=folder / "moving_zero.npz")
    graph.add("heard", "file_in", path=folder / "message_heard.wav")
    for method in _METHODS:
        keys = {"purpose": "recover", "method": method, "lookahead_ms": _LOOKAHEAD_MS}
        graph.add(method, "inverse_filter", in_="heard", model="moving", **keys)
        graph.add(f"{method}_out", "file_out", in_=method, path=folder / f"message_{method}.wav", align=True)
    return graph


def run(folder: Path, options: RunOptions) -> None:
    rng, frames = np.random.default_rng(0), _SECONDS * _RATE
    zero = np.interp(np.arange(frames), [0, frames / 2, frames], [0.5, 2, 0.5])
    sent = dict(zip(("probe", "message"), 0.05 * rng.standard_normal((2, frames)), strict=True))
    for name, signal in sent.items():
        heard = signal - zero * np.append(0, signal[:-1])
        heard += rng.standard_normal(frames) * heard.std() * 10 ** (-_SNR_DB / 20)
        write_audio(folder / f"{name}.wav", signal[:, None], _RATE)
        write_audio(folder / f"{name}_heard.wav", heard[:, None], _RATE)
    if not options.print_graph:
        print(f"{__doc__}\nThe channel is learned from one noise, and another is recovered.", file=sys.stderr)
    probe, answer, model = (folder / name for name in ("probe.wav", "probe_heard.wav", "moving_zero.npz"))
    identify_graph(probe, answer, model, None, {"memory_s": _MEMORY_S}, trajectory=True).run()
    result = run_graph(_recovery_graph(folder), options)
    if result and not result.summary["stopped"]:
        estimates = {"naive": _naive_inverse(heard, zero)}
        estimates |= {method: soundfile.read(folder / f"message_{method}.wav")[0] for method in _METHODS}
        table = _table(zero, sent["message"], estimates)
        print(f"\nThe error of what was recovered:\n{table}", file=sys.stderr if options.json else sys.stdout)
        own = "streamflow identify in.wav out.wav --memory-s 0.02 --trajectory -o m.npz, then streamflow invert"
        print(f"With files of your own: {own}", file=sys.stderr)
