import numpy as np
import pytest
import soxr
from channels import RATE, identifier, identify, model_error_db, noisy, through
from helpers import db
from scipy import signal

from streamflow import ConfigError, save_model
from streamflow.lti import ChannelModel, Fir, synthetic

SPEAKER = np.pad(synthetic.loudspeaker(RATE), (200, 0))


@pytest.fixture
def saved(tmp_path):
    save_model(ChannelModel(Fir(SPEAKER[200:]), 200, RATE), tmp_path / "m.npz")
    return tmp_path / "m.npz"


def test_a_model_at_another_rate_is_resampled(rng, saved):
    u = signal.lfilter(*signal.butter(8, 0.6), 0.05 * rng.standard_normal(RATE))
    u, y = (soxr.resample(x, RATE, 12000, "VHQ") for x in (u, through(u, SPEAKER)))
    assert db(identify(u, y, 12000, start_from=saved, frozen=True)[1][:-500], y) < -40


@pytest.mark.parametrize(("coupling", "outputs"), [("separate", 2), ("full", 1)])
def test_a_mono_model_serves_two_loudspeakers(rng, saved, coupling, outputs):
    u = 0.05 * rng.standard_normal((RATE, 2))
    y = through(u, SPEAKER[:, None, None] * (np.eye(2) if outputs == 2 else [[0.5, 0.5]]))
    assert db(identify(u, y, start_from=saved, frozen=True, coupling=coupling)[1], y) < -100


def test_a_sensor_rate_is_not_resampled_to(saved):
    with pytest.raises(ConfigError, match="the model is for 8000 Hz but the signals run at 10 Hz"):
        identifier(rate=10, start_from=saved).check()


@pytest.mark.parametrize("shift", [-150, 4000])
def test_the_delay_of_another_day_is_corrected_and_the_response_kept(saved, shift):
    u, h = synthetic.music(3, RATE) / 4, np.pad(SPEAKER[200:], (200 + shift, 0))
    model = identify(u, noisy(through(u, h), 40), start_from=saved, freeze_at_s=2)[0]
    assert model_error_db(model, h) < -30
