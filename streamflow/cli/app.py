"""Finds the subcommands, and turns errors into messages and exit codes."""

import importlib
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterable
from typing import Annotated, Any, NoReturn

import typer

import streamflow
from streamflow.cli import commands
from streamflow.cli.commands import completion
from streamflow.cli.help import Commands, Layout, command_class
from streamflow.cli.show import complain
from streamflow.errors import ConfigError, Problem, StreamflowError, StreamflowWarning


def _show_version(context: typer.Context, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:  # which is how a line is parsed for completion
        print(f"streamflow {streamflow.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Learn an unknown linear channel while signals flow through it, keep a small model of it, and undo it.

    Start with `streamflow demo`. For the options of a command, run `streamflow COMMAND --help`.
    """


def _build_app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        cls=Commands,
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    names = [found.name for found in pkgutil.iter_modules(commands.__path__)]
    for name in arguments[:1] if arguments and arguments[0] in names else names:  # load no more than will run
        module = importlib.import_module(f"{commands.__name__}.{name}")
        app.command(name, cls=command_class(getattr(module, "HELP", Layout())))(module.command)
    if completion.VARIABLE in os.environ:
        from typer.completion import completion_init

        completion_init()
    return app


def _distinct(problems: Iterable[Problem]) -> Iterable[Problem]:
    """A flag may set a key of several nodes, and each of them reports the same fault."""
    first: dict[tuple[str, str], Problem] = {}
    for problem in problems:
        first.setdefault((problem.place, problem.message), problem)
    return first.values()


def _fail(code: int, *lines: object) -> NoReturn:
    for line in lines:
        complain("error", line)
    sys.exit(code)


def run_command(arguments: list[str]) -> None:
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115 (it was closed by the caller)
    show_other = warnings.showwarning

    def show_warning(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, StreamflowWarning):
            complain("warning", message)
        else:
            show_other(message, category, *rest, **named)

    try:
        with warnings.catch_warnings(action="default", category=StreamflowWarning):
            warnings.showwarning = show_warning
            try:
                _build_app(arguments)(arguments, prog_name="streamflow", complete_var=completion.VARIABLE)
            finally:
                sys.stdout.flush()
    except ConfigError as error:
        _fail(error.exit_code, *_distinct(error.problems))
    except StreamflowError as error:
        _fail(error.exit_code, error)
    except MemoryError:
        _fail(1, "out of memory")
    except OSError as error:
        if error.filename is None:  # standard output itself, which Python would try to flush once more
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            _fail(1)
        _fail(1, f"{error.filename or 'cannot write the output'}: {error.strerror or error}")
