"""The errors that streamflow raises on purpose. The command prints them without a traceback."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

__all__ = ["ConfigError", "InputError", "Problem", "RunError", "StreamflowError", "StreamflowWarning"]


class StreamflowError(Exception):
    """The base of every error of ours. The message names the cause and the place."""

    exit_code = 1


class InputError(StreamflowError, ValueError):
    """An argument, file or system that cannot be used as given."""

    exit_code = 2


class RunError(StreamflowError, RuntimeError):
    """A failure while running: a full disk, a lost device, an iteration that does not converge."""


class StreamflowWarning(UserWarning):
    """Something was odd but the work went on. The command prints these as one line."""


@dataclass(frozen=True)
class Problem:
    """One thing wrong with a graph."""

    message: str
    place: str = ""
    suggestion: str = ""

    def __str__(self) -> str:
        text = f"{self.place}: {self.message}" if self.place else self.message
        return f"{text}. {self.suggestion}" if self.suggestion else text


class ConfigError(InputError):
    """Everything that is wrong with a graph, one `Problem` a line."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them when none is near."""
    choices = sorted(known)
    spellings = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower()[:100], spellings, n=1)
    if near:
        return f"Did you mean '{spellings[near[0]]}'?"
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return f"Choose from: {listed}." if choices else ""


def missing_extra(what: str, extra: str) -> InputError:
    """The error for a feature whose optional dependencies are not installed."""
    return InputError(f"{what} needs the '{extra}' extra. In the streamflow checkout, run: pip install '.[{extra}]'")
