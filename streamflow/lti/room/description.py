"""A room's main figures, as JSON values."""

from typing import Any

import numpy as np

from streamflow.errors import InputError
from streamflow.lti.bands import default_band
from streamflow.lti.channel import ChannelModel
from streamflow.lti.room.acoustics import late_share_db, shows_room
from streamflow.lti.room.measurements import measurements_of
from streamflow.lti.room.spectra import judged_band, log_grid, unevenness_db


def room_figures(model: ChannelModel) -> dict[str, Any]:
    """Nothing, unless the model is plainly of a room."""
    try:
        if not model.rate or not shows_room(model):
            return {}
    except InputError:  # it is unstable
        return {}
    hz = log_grid(model.rate)
    powers = np.array([each.power for speaker in measurements_of(model, hz) for each in speaker])
    uneven = unevenness_db(powers, np.zeros(len(hz)), judged_band(hz, default_band(model.rate)))
    return {
        "room": True,
        "places": len(model.places) or None,
        "unevenness_db": uneven,
        "late_sound_db": late_share_db(model),
    }
