"""`streamflow inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.show import JsonFlag, show_figures
from streamflow.cli.viewing import ReportFile, check_report


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")],
    json: JsonFlag = False,
    report: ReportFile = None,
) -> None:
    """Describe a saved model; of a trajectory, its extent and its last model."""
    from streamflow.io.model_file import load_saved
    from streamflow.lti.description import describe, describe_trajectory
    from streamflow.lti.trajectory import Trajectory

    if report:
        check_report(report, [model])
    saved = load_saved(model)
    figures = describe_trajectory(saved) if isinstance(saved, Trajectory) else describe(saved)
    show_figures(figures, json)
    if report:
        from streamflow.views.report import write_model_report

        write_model_report(report, model.name, saved, figures)
