"""How `--help` is laid out: options and commands under headings, and none that does not apply."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from typer.core import TyperCommand, TyperGroup

from streamflow.cli.options.table_flags import TableFlags
from streamflow.cli.show import complain

Headings = Mapping[str, Sequence[str]]

_COMMANDS: Headings = {
    "Getting started": ("demo", "completion"),
    "Loudspeakers and rooms": ("correct", "export", "devices"),
    "Sensors": ("watch", "predict"),
    "Models": ("identify", "inspect", "apply", "invert", "reduce"),
    "Graphs": ("run", "check", "replay", "schema"),
}
_SHARED_OPTIONS: Headings = {
    "Reading a table": [f"--{flag.name.replace('_', '-')}" for flag in dataclasses.fields(TableFlags)],
    "Seeing the result": ("--report", "--monitor", "--monitor-at", "--json"),
    "Keeping the run": ("--checkpoint", "--record", "--print-graph"),
}
NO_AUDIO_DEVICE = {"--record": "only a run with an audio device can be recorded"}


@dataclass(frozen=True)
class Layout:
    """The help of one command, which its module gives as `HELP`."""

    headings: Headings = field(default_factory=dict)
    """The flags under each heading. The shared options have headings already, and the rest come last."""
    ignored: Mapping[str, str] = field(default_factory=dict)
    """Flags that are accepted though they do nothing here, each with the reason."""


def _write_sections(formatter: Any, rows: Mapping[str, tuple[str, str]], headings: Iterable[Any], rest: str) -> None:
    """Each row once, under the first heading that names it, or else under `rest`."""
    left = dict(rows)
    for heading, names in [*headings, (rest, rows)]:
        if section := [left.pop(name) for name in names if name in left]:
            with formatter.section(heading):
                formatter.write_dl(section)


def _flag(option: Any) -> str:
    return max(option.opts, key=len)


class _Command(TyperCommand):
    layout: ClassVar[Layout]

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._arguments: list[Any] = [each for each in self.params if each.param_type_name == "argument"]
        self._ignored: list[Any] = [each for each in self.params if _flag(each) in self.layout.ignored]
        for option in self._ignored:
            option.hidden = True

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(argument.metavar for argument in self._arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments = {each.name: (each.metavar.strip("[.]"), each.help) for each in self._arguments}
        _write_sections(formatter, arguments, (), "Arguments")
        options = [each for each in self.get_params(ctx) if each not in self._arguments]
        rows = {_flag(option): row for option in options if (row := option.get_help_record(ctx))}
        if not self.layout.headings:
            _write_sections(formatter, rows, (), "Options")
            return
        _write_sections(formatter, rows, [*self.layout.headings.items(), *_SHARED_OPTIONS.items()], "Other options")

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        for flag, reason in self.layout.ignored.items():
            formatter.write_paragraph()
            formatter.write_text(f"{flag} is accepted but does not apply here: {reason}.")

    def invoke(self, ctx: Any) -> Any:
        for option in self._ignored:
            if ctx.params[option.name] != option.default:
                flag = _flag(option)
                complain("warning", f"{flag} is ignored: {self.layout.ignored[flag]}")
                ctx.params[option.name] = option.default
        return super().invoke(ctx)


def command_class(layout: Layout) -> type[TyperCommand]:
    """Typer makes each command from a class, and has no other way to hand it something."""
    return type("Command", (_Command,), {"layout": layout})


class Commands(TyperGroup):
    """Lists the commands by subject, each with the whole first line of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        rows = {name: (name, (command.help or "").partition("\n")[0]) for name, command in self.commands.items()}
        _write_sections(formatter, rows, _COMMANDS.items(), "Other commands")
