"""`streamflow run --each`: start the copies, pass on what they say, and list how each ended."""

import contextlib
import dataclasses
import threading
import time
from collections import Counter

import typer

from streamflow.cli.running.streaming import RunOptions, run_graph, stop_on_signals
from streamflow.cli.show import complain, printable, show_figures
from streamflow.errors import InputError
from streamflow.io.children import usable_cores
from streamflow.runtime.each.cluster import run_on_cluster
from streamflow.runtime.each.copies import Copy, copies
from streamflow.runtime.each.local import run_locally
from streamflow.runtime.each.work import Outcome
from streamflow.runtime.graph import Graph
from streamflow.views.figures import counted, row_sources, rows_read

MAX_TOPIC_PROCESSES = 32
_SHARED_OPTIONS = {"print_graph", "json", "checkpoint"}


def run_each(graph: Graph, words: list[str], workers: int | None, cluster: str | None, options: RunOptions) -> None:
    for option in dataclasses.fields(options):
        if option.name not in _SHARED_OPTIONS and getattr(options, option.name) != option.default:
            raise InputError(f"--{option.name.replace('_', '-')} is for one run, and cannot be used with --each")
    made = copies(graph.description, words, options.checkpoint)
    if options.print_graph:
        for copy in made:
            print("---")
            graph.description = copy.description
            run_graph(graph, RunOptions(print_graph=True))
        return
    outcomes, began = [Outcome("not started")] * len(made), time.perf_counter()
    with stop_on_signals() as stop_with:
        stop = threading.Event()
        stop_with(stop.set)
        if cluster:
            ended = run_on_cluster(made, cluster, stop.is_set, _tell)
        else:
            ended = run_locally(made, _worker_count(made, workers), stop.is_set, _tell)
        with contextlib.closing(ended):
            for index, outcome in ended:
                copy, outcomes[index] = made[index], outcome
                if outcome.error:
                    complain("error", f"{copy.item}: {outcome.error}")
                if copy.scratch and (outcome.status == "done" or (outcome.exit_code == 2 and not copy.live)):
                    copy.discard_checkpoint()
    _show(made, outcomes, time.perf_counter() - began, options.json)
    if codes := {outcome.exit_code for outcome in outcomes} - {0}:
        raise typer.Exit(min(codes))


def _tell(text: str) -> None:
    complain("warning", text)


def _worker_count(made: list[Copy], asked: int | None) -> int:
    if not made[0].live:
        return asked or usable_cores()
    if not asked and len(made) > MAX_TOPIC_PROCESSES:
        raise InputError(
            f"each of the {len(made)} topics would need a process, and the limit is {MAX_TOPIC_PROCESSES}. "
            "Follow them in one process with a wildcard, or raise the limit with --workers"
        )
    if asked and asked < len(made):
        _tell(f"{len(made) - asked} topic(s) will not be read until others end: there are only {asked} worker(s)")
    return asked or len(made)


def _row(copy: Copy, outcome: Outcome) -> list[str]:
    summary = outcome.summary
    if not summary:
        return [printable(copy.item), outcome.status, "", "", printable(outcome.error.partition("\n")[0])]
    alarms = sum(figures.get("alarms", 0) for figures in summary["nodes"].values())
    resumed = summary["checkpoint"]["resumed_at"]
    notes = [counted(alarms, "alarm")] if alarms else []
    if resumed:
        notes.append("resumed from its checkpoint" if row_sources(summary) else f"resumed at frame {resumed:,}")
    figures = [f"{rows_read(summary):,}", f"{summary['elapsed_s']:.2f}"]
    return [printable(copy.item), outcome.status, *figures, ", ".join(notes)]


def _show(made: list[Copy], outcomes: list[Outcome], elapsed_s: float, as_json: bool) -> None:
    pairs = list(zip(made, outcomes, strict=True))
    if as_json:
        items = [{"item": c.item, "status": o.status, "error": o.error or None, **o.summary} for c, o in pairs]
        show_figures({"elapsed_s": elapsed_s, "items": items}, True)
        return
    summaries = [outcome.summary for outcome in outcomes if outcome.summary]
    unit = "rows" if all(map(row_sources, summaries)) else "frames"
    rows = [["item", "status", unit, "seconds", "notes"], *(_row(*pair) for pair in pairs)]
    widths = [max(len(row[k]) for row in rows) for k in range(4)]
    for row in rows:
        cells = [f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>", widths, strict=False)]
        print("  ".join([*cells, row[4]]).rstrip())
    counts = Counter(outcome.status for outcome in outcomes)
    print(", ".join(f"{count} {status}" for status, count in counts.items()), f"in {elapsed_s:.1f} s")
