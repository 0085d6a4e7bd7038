"""What a running stage can be told to do."""

from collections.abc import Callable
from typing import Any

from streamflow.errors import InputError, suggest
from streamflow.runtime.plan import Plan
from streamflow.stages.contract import Stage
from streamflow.stages.utilities.gain import MAX_GAIN_DB

_FLAG, _LEVEL, _NOTHING = "true or false", f"a number of dB within {MAX_GAIN_DB} of zero", "no value"
_ACTIONS = {"mute": _FLAG, "bypass": _FLAG, "freeze": _FLAG, "set_gain_db": _LEVEL, "refresh_now": _NOTHING}


def _kind(values: tuple[Any, ...]) -> str | None:
    if len(values) != 1:
        return None if values else _NOTHING
    if isinstance(values[0], bool):
        return _FLAG
    return _LEVEL if isinstance(values[0], int | float) and abs(values[0]) <= MAX_GAIN_DB else None


def checked_command(
    plan: Plan, name: str, action: str, values: tuple[Any, ...]
) -> tuple[Stage[Any], Callable[..., None]]:
    """The stage, and its method that does the action."""
    if name not in plan.nodes:
        raise InputError(f"the graph has no node '{name}'. {suggest(name, plan.nodes)}")
    stage = plan.nodes[name].stage
    known = [one for one in _ACTIONS if callable(getattr(stage, one, None))]
    if action not in known:
        raise InputError(f"'{name}' does not know the command '{action}'. {suggest(action, known)}".rstrip())
    if _kind(values) != _ACTIONS[action]:
        raise InputError(f"'{action}' takes {_ACTIONS[action]}")
    return stage, getattr(stage, action)
