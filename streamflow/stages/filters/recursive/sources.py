"""Where a recursive filter's coefficients come from. Nothing here loads SciPy or Numba."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.models.model_file import load_model
from streamflow.lti.channel import ChannelModel
from streamflow.lti.forms.realizations import MAX_ORDER
from streamflow.lti.systems import Fir, System
from streamflow.stages.contract import FilterParams, ModelEdge, ParamError, ReadPath


def _as_pair(root: Any) -> Any:
    """A root may be written as a number, as text such as 0.5+0.2j, or as [real, imaginary]."""
    if isinstance(root, list | tuple):
        return root
    try:
        value = complex(root.replace(" ", "").replace("i", "j") if isinstance(root, str) else root)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("write a root as 0.5, 0.5+0.2j or [0.5, 0.2]") from None
    return value.real, value.imag


Coefficient = Annotated[float, Field(ge=-1e50, le=1e50)]
Root = Annotated[
    tuple[Coefficient, Coefficient],
    BeforeValidator(_as_pair, json_schema_input_type=float | str | tuple[float, float]),
]
Section = Annotated[list[Coefficient], Field(min_length=6, max_length=6)]


class RecursiveParams(FilterParams):
    model: ModelEdge | None = None
    """The node whose models to run. The output is silent until the first one comes."""
    path: ReadPath | None = None
    """A model file to run."""
    sos: list[Section] | None = Field(None, min_length=1, max_length=MAX_ORDER // 2)
    """Second-order sections to run, as rows of b0 b1 b2 a0 a1 a2."""
    b: list[Coefficient] | None = Field(None, min_length=1, max_length=MAX_ORDER + 1)
    """The numerator to run: b[0] + b[1] / z + ...."""
    a: list[Coefficient] | None = Field(None, min_length=1, max_length=MAX_ORDER + 1)
    """The denominator to run, in the same way. Either polynomial is 1 if left out."""
    zeros: list[Root] | None = Field(None, max_length=MAX_ORDER)
    """Zeros to run, each a factor 1 - zero / z. Write them as 0.5, 0.5+0.2j or [0.5, 0.2], with their conjugates."""
    poles: list[Root] | None = Field(None, max_length=MAX_ORDER)
    """Poles to run, in the same way."""
    gain: Coefficient | None = None
    """The factor in front of `zeros` and `poles`; 1 if left out."""
    fade_ms: float = Field(20, ge=0, le=60_000)
    """How long a new model takes to replace the one before."""
    history_frames: int = Field(65_536, ge=1, le=1 << 22)
    """The most input that a new model is run on before it is heard, to give it its state."""


_SOURCES = (("model",), ("path",), ("sos",), ("b", "a"), ("poles", "zeros", "gain"))


def source_key(params: RecursiveParams) -> str:
    """The key that says where the filter comes from."""
    used = [keys[0] for source in _SOURCES if (keys := [key for key in source if getattr(params, key) is not None])]
    if len(used) != 1:
        message = f"'{used[0]}' and '{used[1]}' both give the filter" if used else "the filter is not given"
        raise ParamError(
            used[1] if used else "model", message, "Give one of: model, path, sos, b and a, or poles and zeros."
        )
    return used[0]


def roots(listed: list[tuple[float, float]] | None) -> Array:
    return np.array([complex(*pair) for pair in listed or ()], complex)


def written_poles(params: RecursiveParams) -> tuple[str, Array]:
    """Check the coefficients written in the graph. Returns their poles, and the key to blame for them."""
    if params.sos is not None:
        if not all(abs(row[3]) > 1e-100 for row in params.sos):
            raise ParamError("sos", "a0, the fourth number of a section, must not be zero")
        return "sos", np.concatenate([np.roots(row[3:]) for row in params.sos])
    if params.a is not None:
        if not abs(params.a[0]) > 1e-100:
            raise ParamError("a", "the first coefficient must not be zero")
        return "a", np.roots(params.a)
    for key in ("zeros", "poles"):
        values = roots(getattr(params, key))
        near = np.abs(values[:, None] - values) <= 1e-14 * np.abs(values)
        mirrored = np.abs(values[:, None] - values.conj()) <= 1e-14 * np.abs(values)
        if len(lone := values[near.sum(axis=0) != mirrored.sum(axis=0)]):
            raise ParamError(key, f"{lone[0]:g} lacks its conjugate", f"Add {lone[0].conjugate():g}.")
    return "poles", roots(params.poles)


def saved_model(params: RecursiveParams) -> ChannelModel | None:
    try:
        return load_model(params.path) if params.path else None
    except InputError as error:
        raise ParamError("path", str(error)) from None


def pole_radius(system: System) -> float:
    """The largest modulus of a pole of a system that a recursive filter can run."""
    if not system.is_real:
        raise InputError("the model is complex, and signals are real")
    if system.order > MAX_ORDER:
        raise InputError(
            f"the model has {system.order} states, over the limit of {MAX_ORDER}: reduce it first, "
            "with `streamflow reduce` or a hankel_reducer node"
        )
    # Transposed, a TIB matrix is in Schur form already, so its poles come out exactly.
    return 0.0 if isinstance(system, Fir) else float(np.abs(np.linalg.eigvals(system.a.T)).max(initial=0))
