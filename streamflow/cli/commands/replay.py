"""`streamflow replay`."""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.running.status import progress_bar
from streamflow.cli.running.streaming import stop_on_signals
from streamflow.cli.running.viewing import ReportFile, Viewing
from streamflow.cli.show import JsonFlag, printable, show_run
from streamflow.errors import RunError


def command(
    recording: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that --record wrote.")],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FOLDER", help="Where to write the outputs.  [default: DIR/replayed]"),
    ] = None,
    json: JsonFlag = False,
    report: ReportFile = None,
) -> None:
    """Run a live recording again without the devices, and check that every signal is the same to the bit."""
    from streamflow.runtime.replay.supervisor import Replay

    replay = Replay(recording, out or recording / "replayed")
    viewing = Viewing(
        f"replay of {recording.name}", report, (path for path in recording.rglob("*") if path.suffix != ".html")
    )
    with stop_on_signals() as stop_with, replay.start() as run, progress_bar(run):
        viewing.follow(run)
        stop_with(run.stop)
        summary = run.complete().summary
    verdict = replay.verdict()
    show_run(summary | {"stopped": not verdict["whole"], "replay": verdict}, json)
    viewing.write_report(summary)
    if not verdict["identical"]:
        cause = "Another release of streamflow or its libraries, or another processor, may round differently."
        raise RunError(f"{verdict['difference']}. {cause}")
    if not json:
        extent = "" if verdict["whole"] else ", as far as this goes"
        played = f"; what was played is in {', '.join(verdict['played'])}" if verdict["played"] else ""
        print(printable(f"identical to the live run{extent}{played}"))
