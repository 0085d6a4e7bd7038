"""A model's poles, zeros and Hankel singular values. For a long response these take seconds, unlike its curves."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from streamflow.errors import StreamflowError
from streamflow.lti.channel import ChannelModel
from streamflow.lti.reduction.hankel_svd import hankel_svd
from streamflow.lti.reduction.reduce import hankel_singular_values, reduce_system
from streamflow.views.paths import MAX_PATHS, is_room, live_pairs, path_of, taps_of

MAX_ROOTS, STAND_IN_ORDER, MAX_STAND_INS, HANKEL_VALUES = 512, 48, 4, 64
_HANKEL_ACCURACY = 0.01


def _roots(path: ChannelModel) -> dict[str, Any]:
    system, note = path.system, ""
    if system.order > MAX_ROOTS:
        reduction = reduce_system(taps_of(path), STAND_IN_ORDER)
        system, miss = reduction.system, 20 * np.log10(reduction.error + 1e-15)
        note = f"Of an approximation with {system.order} states, whose error is {miss:.0f} dB."
    system, n = system.to_state_space(), system.order
    pencil = np.block([[system.a, system.b], [system.c, system.d]])
    pencil[n] /= np.abs(pencil[n]).max() or 1
    alpha, beta = linalg.eigvals(pencil, np.diag([1.0] * n + [0.0]), homogeneous_eigvals=True)
    finite = np.abs(alpha) < 1e6 * np.abs(beta)
    poles, zeros = system.poles().astype(complex), alpha[finite] / beta[finite]
    return {"poles": [poles.real, poles.imag], "zeros": [zeros.real, zeros.imag], "note": note}


def _hankel(model: ChannelModel) -> dict[str, Any]:
    if model.system.order <= MAX_ROOTS:
        return {"values": hankel_singular_values(model.system.to_state_space()), "note": ""}
    return {
        "values": hankel_svd(taps_of(model), HANKEL_VALUES, accuracy=_HANKEL_ACCURACY)[0],
        "note": f"The first {HANKEL_VALUES}.",
    }


def or_why_not(make: Callable[[ChannelModel], dict[str, Any]], model: ChannelModel) -> dict[str, Any]:
    """One chart that cannot be made must not cost the others."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return make(model)
    except (StreamflowError, np.linalg.LinAlgError) as error:
        return {"note": f"Not drawn: {error}."}


def model_structure(model: ChannelModel) -> dict[str, Any]:
    """The roots are listed under "output,input". A room has thousands, and no few of them say anything."""
    if is_room(model):
        return {}
    roots = {}
    for k, (output, source) in enumerate(live_pairs(model)[:MAX_PATHS]):
        path, too_many = (
            path_of(model, output, source),
            {"note": f"Drawn for the first {MAX_STAND_INS} long paths only."},
        )
        skipped = path.system.order > MAX_ROOTS and k >= MAX_STAND_INS
        roots[f"{output},{source}"] = too_many if skipped else or_why_not(_roots, path)
    return {"hankel": or_why_not(_hankel, model), "roots": roots}
