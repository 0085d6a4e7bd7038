"""The one page of the report and the monitor, with all its scripts inside it."""

import base64
import hashlib
import importlib.util
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.errors import missing_extra

_STATIC = Path(__file__).with_name("static")
_SCRIPTS = ("common.js", "plots.js", "models.js", "charts.js", "alarms.js", "overview.js")


def plotly_script() -> Path | None:
    """The script in plotly's wheel. Its Python side is never imported."""
    found = importlib.util.find_spec("plotly")
    return Path(found.origin).with_name("package_data") / "plotly.min.js" if found and found.origin else None


def require_plotly(what: str) -> Path:
    if (script := plotly_script()) is None:
        raise missing_extra(what, "plot")
    return script


def _plain(value: Any) -> Any:
    """Arrays go as bytes: spelling out their numbers would hold the interpreter for longer than a block lasts."""
    if isinstance(value, np.ndarray):
        return {"float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def encoded(data: Any) -> str:
    """As JSON that cannot end a script element."""
    return json.dumps(_plain(data), separators=(",", ":")).replace("<", "\\u003c")


def page(data: Mapping[str, Any], live: bool) -> bytes:
    """Its policy lets only these scripts run, and lets nothing be fetched but, when live, from the monitor itself."""
    own = (*_SCRIPTS, "monitor.js" if live else "report.js")
    scripts = [
        require_plotly("a page").read_text("utf-8"),
        "\n".join((_STATIC / name).read_text("utf-8") for name in own),
    ]
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; base-uri 'none'; form-action 'none'"
    policy += "; script-src " + " ".join(f"'sha256-{one}'" for one in hashes) + "; connect-src 'self'" * live
    parts = {"policy": policy, "style": (_STATIC / "page.css").read_text("utf-8"), "data": encoded(data)}
    template = (_STATIC / "page.html").read_text("utf-8")
    return template.format(**parts, plotly=scripts[0], script=scripts[1]).encode()
