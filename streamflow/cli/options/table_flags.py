"""The keys of `table_in` as flags, for every command that reads a table."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal, TypeVar

import typer

from streamflow.errors import InputError

T = TypeVar("T")
_UNITS_S = {"us": 1e-6, "ms": 1e-3, "": 1.0, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class TableFlags:
    """Each field is an option. None leaves the matter to the reader."""

    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A table's time column, or 'none'.  [default: detected]")
    ] = None
    series: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column(s) naming each row's series, or 'none'.  [default: detected]"),
    ] = None
    step: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Put the rows on a grid of this step: 30s, 5min, 1h.  [default: their own]"),
    ] = None
    resample: Annotated[
        Literal["auto", "sparse", "uniform", "never"] | None,
        typer.Option(help="How uneven rows are put on a grid; never takes them as they come."),
    ] = None
    hold: Annotated[
        str | None, typer.Option(metavar="A,B", help="On a grid, these columns keep a value until the next reading.")
    ] = None
    interpolate: Annotated[
        str | None, typer.Option(metavar="A,B", help="On a grid, these columns move evenly between readings.")
    ] = None
    gaps: Annotated[
        Literal["fill", "ignore", "error"] | None, typer.Option(help="What to do where rows are absent.")
    ] = None
    disorder: Annotated[
        Literal["keep", "drop", "sort", "error"] | None,
        typer.Option(help="What to do with a row whose time repeats or goes back."),
    ] = None
    missing: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="A further spelling of a missing value, such as -999.")
    ] = None
    bad_cells: Annotated[
        Literal["error", "missing"] | None, typer.Option(help="What other text in a column of numbers is.")
    ] = None
    separator: Annotated[str | None, typer.Option(metavar="CHAR", help="Between cells: , ; | tab or space.")] = None
    decimal: Annotated[str | None, typer.Option(metavar="CHAR", help="The decimal mark: . or ,")] = None
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read a date such as 01/02/2024.")
    ] = None
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="A table's encoding, such as cp1251.")] = None
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet of a workbook, or the file in a zip archive.")
    ] = None

    def node_keys(self) -> dict[str, Any]:
        """The keys of `table_in` for the flags that were given."""
        keys = {key: value for key, value in asdict(self).items() if value is not None and value != []}
        if not keys:
            return keys
        from streamflow.graphs.sensors import column_names

        for key in keys.keys() & {"series", "hold", "interpolate"}:
            keys[key] = column_names(f"--{key}", keys[key])
        for key in ("time", "series"):
            if getattr(self, key) == "none":
                keys[key] = False
        if "step" in keys:
            keys["step_s"] = _seconds(keys.pop("step"))
        if self.separator:
            keys["separator"] = _SEPARATORS.get(self.separator, self.separator)
        return keys


def _seconds(text: str) -> float:
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[+-]?\d{1,2})?)\s*([a-z]*)\s*", text)
    if not match or match[2] not in _UNITS_S or not float(match[1]):
        raise InputError(f"--step needs a time above zero, such as 2ms, 30s, 5min, 1h or 1d; got '{text}'")
    return float(match[1]) * _UNITS_S[match[2]]


def reads_table(command: Callable[..., T]) -> Callable[..., T]:
    """Give a command the options of `TableFlags`. It gets those that were given as its parameter `reading`."""
    flags, own = inspect.signature(TableFlags).parameters, dict(inspect.signature(command).parameters)
    del own["reading"]

    @functools.wraps(command)
    def with_flags(**given: Any) -> T:
        reading = TableFlags(**{name: given.pop(name) for name in flags}).node_keys()
        return command(**given, reading=reading)

    everything = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own.values(), *flags.values())]
    with_flags.__signature__ = inspect.Signature(everything)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in everything}
    return with_flags


def refuse_table_flags(reading: dict[str, Any], source: object, kind: str) -> None:
    """For a command that was given something other than a table."""
    if reading:
        flag = "--" + next(iter(reading)).removesuffix("_s").replace("_", "-")
        raise InputError(f"{flag} is for tables, and {source} is {kind}")
