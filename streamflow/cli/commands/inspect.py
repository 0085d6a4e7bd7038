"""`streamflow inspect`."""

import zipfile
from pathlib import Path
from typing import Annotated, Any

import typer

from streamflow.cli.help import Layout
from streamflow.cli.options.table_flags import reads_table, refuse_table_flags
from streamflow.cli.running.viewing import ReportFile, check_report
from streamflow.cli.show import JsonFlag, show_figures
from streamflow.errors import InputError
from streamflow.views.figures import counted, printable

HELP = Layout(
    {
        "What to show": ("--columns", "--report", "--json"),
    },
)


@reads_table
def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A model file, a measured response (WAV) or a table.")],
    json: JsonFlag = False,
    report: ReportFile = None,
    columns: Annotated[
        str | None, typer.Option(metavar="A,B", help="A table's columns or series.  [default: all measurements]")
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Describe a saved model, or show how a table is understood.

    Of a table it gives the time, step, series and columns; of a trajectory, the extent and the last model.
    """
    if _is_model(file):
        refuse_table_flags(reading | ({"columns": columns} if columns else {}), file, "a model")
        _inspect_model(file, json, report)
    elif report:
        raise InputError(f"--report is for models. For a chart of a table, run: streamflow predict {file} --report ...")
    else:
        _inspect_table(file, columns, reading, json)


def _is_model(file: Path) -> bool:
    from streamflow.io.audio.reader import is_audio

    if file.suffix.lower() == ".npz" or is_audio(file):
        return True
    try:
        with zipfile.ZipFile(file if file.is_file() else "") as archive:
            return all(name.endswith(".npy") for name in archive.namelist())
    except (OSError, zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def _inspect_model(file: Path, json: bool, report: Path | None) -> None:
    from streamflow.io.audio.reader import is_audio
    from streamflow.io.models.model_file import load_saved
    from streamflow.io.models.response_file import load_model_or_response
    from streamflow.lti.description import describe, describe_trajectory
    from streamflow.lti.room.description import room_figures
    from streamflow.lti.trajectory import Trajectory

    if report:
        check_report(report, [file])
    saved = load_model_or_response(file) if is_audio(file) else load_saved(file)
    figures = describe_trajectory(saved) if isinstance(saved, Trajectory) else describe(saved) | room_figures(saved)
    show_figures(figures if json else _in_users_terms(figures), json)
    if report:
        from streamflow.views.report import write_model_report

        write_model_report(report, file.name, saved, figures)


def _in_users_terms(figures: dict[str, Any]) -> dict[str, Any]:
    """Numbered channels are counted, as "1 / 2" would read as a half. A model of a table has rows, and a step."""
    from streamflow.lti.bands import SLOWEST_AUDIO

    sides = {key: list(figures[key]) for key in ("inputs", "outputs")}
    if all(names == [str(k + 1) for k in range(len(names))] for names in sides.values()):
        return figures | {key: counted(len(names), "channel") for key, names in sides.items()}
    if (figures["rate_hz"] or 0) >= SLOWEST_AUDIO:
        return figures
    shown = {}
    for key, value in figures.items():
        if key == "rate_hz" and value and value < 1:
            shown["step_s"] = round(1 / value, 6)
        elif key == "delay_ms" and value is not None:
            shown["delay_s"] = round(value / 1000, 6)
        else:
            shown[key.replace("frame", "row")] = value
    return shown


def _inspect_table(file: Path, columns: str | None, reading: dict[str, Any], json: bool) -> None:
    from streamflow.graphs.sensors import table_figures

    figures = table_figures(file, columns, reading)
    if json:
        show_figures(figures, True)
        return
    read, notes, unread = figures.pop("columns"), figures.pop("notes"), figures.pop("not_read")
    figures["not_read"] = ", ".join(f"{name} ({kind})" for name, kind in unread.items()) or None
    show_figures(figures, False)
    print()
    _print_columns(read)
    for note in notes:
        print(f"note: {printable(note)}")


def _print_columns(columns: list[dict[str, Any]]) -> None:
    headings = {"name": "column", "unit": "unit", "step_s": "step (s)"}
    headings |= {key: key for key in ("values", "missing", "lowest", "highest")}
    if len({column.get("step_s") for column in columns}) == 1:
        del headings["step_s"]
    keys = [key for key in headings if any(key in column for column in columns)]
    rows = [[headings[key] for key in keys], *([_cell(column.get(key, "")) for key in keys] for column in columns)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    for name, *rest in rows:
        print("  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def _cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else printable(value).replace("\n", " ")
