"""The WAV file that holds a configuration's long convolutions."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.io.atomic import check_output
from streamflow.io.audio.writer import write_audio


def companion_path(configuration: Path) -> Path:
    """Beside it. The name holds no character that a configuration would take for a token or an escape."""
    return configuration.with_name(re.sub(r"[^\w .-]", "_", configuration.stem) + "-taps.wav")


def write_companion(path: Path, responses: Sequence[Array], rate: int, spared: Sequence[Path]) -> dict[str, Any]:
    """One channel a response. It may not replace any of the `spared` files."""
    check_output(path, spared)
    length = max(map(len, responses))
    write_audio(path, np.column_stack([np.pad(taps, (0, length - len(taps))) for taps in responses]), rate)
    return {"taps": length, "taps_in": str(path)}
