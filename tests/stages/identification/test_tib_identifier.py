import numpy as np
import pytest
import soundfile
import soxr
from channels import RATE, identifier, identify, model_error_db, noisy, response_of, through
from helpers import db, push_in_blocks, resume_halfway
from scipy import linalg, signal

from streamflow import ConfigError, StreamflowWarning, save_model
from streamflow.lti import synthetic, tib_from_poles
from streamflow.stages.identification import refresher

SPEAKER, ROOM = synthetic.loudspeaker(RATE), synthetic.room(RATE, 1500)
STRUCTURES = {"auto": {}, "fir": {"structure": "fir"}, "nlms": {"algorithm": "nlms", "order": 24}}


def white(seconds, seed=0, channels=()):
    return 0.1 * np.random.default_rng(seed).standard_normal((round(seconds * RATE), *channels))


@pytest.mark.parametrize("memory", [40, 4000])
def test_fixed_poles_give_exact_exponentially_weighted_least_squares(rng, memory):
    u = signal.lfilter([1], [1, -0.9], rng.standard_normal(2048))
    y = noisy(through(u, SPEAKER[24:]), 10)
    poles = {"poles": [[0.9, 0.4], 0.5, -0.2], "refresh_s": 0, "regularisation": 0}
    model, _, _ = identify(u, y, memory_s=memory / RATE, **poles)
    basis = tib_from_poles([0.9 + 0.4j, 0.9 - 0.4j, 0.5, -0.2])
    rows = np.column_stack([signal.dlsim((basis.a, basis.b, np.eye(4), np.zeros((4, 1)), 1), u)[1], u])
    root = np.exp(-np.arange(len(u))[::-1] / memory / 2)
    best = linalg.lstsq(rows * root[:, None], y * root)[0]
    np.testing.assert_allclose(np.append(model.system.c, model.system.d), best, atol=1e-9)


def test_a_loudspeaker_gets_a_small_model_and_a_room_a_long_one():
    u = white(4)
    for h, structure, size in ((SPEAKER, "state space", "order"), (ROOM, "fir", "taps")):
        model, _, figures = identify(u, noisy(through(u, np.pad(h, (3000, 0))), 60))
        assert figures["structure"] == structure
        assert figures[size] <= {"order": 24, "taps": 1500}[size]
        assert model.delay == 3000 + np.flatnonzero(h)[0]
        assert model_error_db(model, np.pad(h, (3000, 0))) < -60
        assert 20 * np.log10(model.noise_level[0] / through(u, h).std()) == pytest.approx(-60, abs=1.5)


@pytest.mark.parametrize("params", [{"taps": 1600}, {"order": 64}, {"order": 64, "algorithm": "nlms", "step": 0.5}])
def test_the_adaptive_filters_converge_without_refresh(params):
    u, h = white(8), ROOM[40:] if "taps" in params else [0.5, 1, -0.3]
    y = 1e-3 * noisy(through(u, h), 60)
    residual = identify(u, y, refresh_s=0, **params)[1]
    assert db(residual[-RATE:], y[-RATE:]) < (-50 if "taps" in params else -30)


def test_an_fir_without_refresh_is_not_spoiled_by_a_faint_lead_in():
    u = white(6) * np.geomspace(1e-6, 1e12, 6 * RATE).clip(max=1)
    y = through(u, ROOM[40:]) + 1e-3 * white(6, seed=1)
    assert db(identify(u, y, taps=1600, refresh_s=0)[1][-RATE:], y[-RATE:]) < -40


def test_the_residual_is_made_before_learning():
    u, y = white(2), white(2, seed=1)
    assert db(identify(u, y, taps=500, refresh_s=0)[1], y) >= 0


@pytest.mark.parametrize(("inputs", "outputs"), [(2, 2), (1, 3), (3, 1)])
def test_several_inputs_and_outputs(rng, inputs, outputs):
    h = signal.lfilter(
        [1], [1, -1.2, 0.8], np.pad(rng.standard_normal((2, outputs, inputs)), [(9, 300), (0, 0), (0, 0)]), 0
    )
    u = white(3, channels=[inputs])
    model = identify(u, noisy(through(u, h), 60))[0]
    assert model_error_db(model, h) < -60
    assert model.system.order <= 12


def test_separate_channels_have_their_own_delays_and_no_crosstalk():
    u, h = np.repeat(white(3)[:, None], 2, axis=1), np.zeros((len(SPEAKER) + 9, 2, 2))
    h[9:, 0, 0], h[:-9, 1, 1] = SPEAKER, -SPEAKER
    assert model_error_db(identify(u, noisy(through(u, h), 60), coupling="separate")[0], h) < -55


def hard_stretch(kind):
    t = np.arange(30 * RATE) / RATE
    return {"silence": 0 * t, "faint": 1e-4 * white(30, 1), "tone": 0.1 * np.sin(2 * np.pi * 440 * t)}[kind]


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("kind", ["silence", "faint", "tone"])
def test_the_model_survives_a_stretch_with_nothing_to_learn_from_and_learns_again(kind, structure):
    u, moved = np.concatenate([white(3), hard_stretch(kind), white(3, 2)]), synthetic.loudspeaker(RATE, moved=True)
    y = np.where(np.arange(len(u)) < 33 * RATE, through(u, SPEAKER), through(u, moved)) + 0.003 * white(36, 3)
    y[4 * RATE : 33 * RATE] += (kind == "faint") * 0.1 * white(29, 4)
    params = {"memory_s": 2, **STRUCTURES[structure]}
    assert model_error_db(identify(u[: 33 * RATE], y[: 33 * RATE], **params)[0], SPEAKER) < -45
    assert model_error_db(identify(u, y, **params)[0], moved) < -45


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("trouble", ["voice", "clipping", "dropout", "not finite", "muted"])
def test_a_disturbance_is_not_taken_for_a_change(trouble, structure):
    u = white(9)
    y, part = noisy(through(u, SPEAKER), 50), slice(4 * RATE, 7 * RATE)
    y[part] = {
        "voice": y[part] + 5 * synthetic.music(3, RATE),
        "clipping": np.clip(y[part] + 0.9, -1, 1),
        "dropout": np.where(np.arange(3 * RATE) % 4000 < 256, 0, y[part]),
        "not finite": np.where(np.arange(3 * RATE) % 4000 == 0, np.nan, y[part]),
        "muted": 1e-4 * white(3, 5),
    }[trouble]
    model, residual, figures = identify(u, y, **STRUCTURES[structure])
    assert db(residual[7 * RATE + 1000 :][:2000], y[-2000:]) < -46
    assert model_error_db(model, SPEAKER) < -50
    assert (figures["changes"], figures["non_finite"]) == (0, 6 * (trouble == "not finite"))


@pytest.mark.parametrize("after", [np.pad(ROOM, (700, 0)), ROOM[20:], ROOM / 10, synthetic.room(RATE, 1500, 1)])
def test_a_jump_of_delay_gain_or_response_is_followed(after):
    u = white(8)
    y = noisy(np.where(np.arange(len(u)) < 5 * RATE, through(u, ROOM), through(u, after)), 60)
    _, residual, figures = identify(u, y)
    assert db(residual[-RATE:], y[-RATE:]) < -35
    assert figures["changes"] == 1


@pytest.mark.parametrize("ppm", [-300, 8, 300])
def test_clock_drift_is_measured_and_removed(ppm):
    u = signal.lfilter(*signal.butter(8, 0.7), white(20))
    y = noisy(soxr.resample(through(u, np.pad(SPEAKER, (400, 0))), RATE, RATE * (1 + ppm / 1e6), "VHQ"), 50)[:-100]
    model, residual, _ = identify(u, y)
    assert model.drift_ppm == pytest.approx(ppm, abs=0.2)
    assert db(residual[-5 * RATE :], y[-5 * RATE :]) < -44


def test_a_frozen_identifier_predicts_and_does_not_learn(tmp_path):
    u = white(6)
    y = noisy(through(u, SPEAKER), 60) * np.repeat([1, 2], 3 * RATE)
    model, residual, _ = identify(u, y, freeze_at_s=2.9)
    assert model_error_db(model, SPEAKER) < -55
    save_model(model, tmp_path / "m.npz")
    _, again, figures = identify(u, y, start_from=tmp_path / "m.npz", frozen=True)
    assert figures["error_while_frozen_db"] == pytest.approx(db(again, y), abs=0.1)
    np.testing.assert_allclose(again, y - through(u, response_of(model).ravel()), atol=1e-6)
    np.testing.assert_allclose(again[-RATE:], residual[-RATE:], atol=1e-6)


def test_refresh_rests_while_nothing_changes():
    def refreshes(seconds):
        return identify(white(seconds), noisy(through(white(seconds), SPEAKER), 50))[2]["refreshes"]

    assert refreshes(90) == refreshes(30)


def test_a_trial_in_a_lull_does_not_make_a_good_model_look_poor():
    u = white(4) * np.where(np.arange(4 * RATE) < RATE / 2, 1, 0.003)
    y = through(u, ROOM[:200]) + 3e-3 * white(4, seed=1)
    assert identify(u, y, freeze_at_s=3.9, structure="fir")[2]["error_db"] < -35


def test_refresh_can_be_kept_going():
    u = white(20)
    y, params = noisy(through(u, ROOM), 15), {"refresh_s": 2, "window_s": 4, "keep_refreshing": True}
    assert identify(u, y, **params)[2]["refreshes"] >= 10 > identify(u, y, refresh_s=2, window_s=4)[2]["refreshes"]


def test_a_failed_refresh_leaves_the_model_running(monkeypatch):
    real = refresher.refresh
    monkeypatch.setattr(
        refresher, "refresh", lambda record, *more: real(record, *more) if record.stop < RATE else 1 / 0
    )
    with pytest.warns(StreamflowWarning, match="a refresh failed.*ZeroDivisionError"):
        model, _, figures = identify(white(3), noisy(through(white(3), SPEAKER), 50))
    assert figures["failed_refreshes"] > 0
    assert model_error_db(model, SPEAKER) < -40


@pytest.mark.parametrize("frames", [0, 1, 5, 20000])
@pytest.mark.parametrize("level", [0, 1])
def test_nothing_is_learned_from_nothing(rng, frames, level):
    u, y = level * rng.standard_normal((2, frames))
    with pytest.warns(StreamflowWarning, match="no model was found.*(too short|silent|mostly noise)"):
        result = identifier().run({"u": u, "y": y})
    np.testing.assert_array_equal(result.outputs["e"][:, 0], y)
    assert not result.models


def test_a_short_clean_record_is_fitted_at_its_end(rng):
    u = rng.standard_normal(300)
    assert model_error_db(identify(u, through(u, [0, 0, 1, -2, 0.5]), rate=1)[0], [0, 0, 1, -2, 0.5]) < -100


@pytest.mark.parametrize("structure", STRUCTURES)
def test_blocks_and_restarts_change_nothing(structure):
    graph, signals = identifier(**STRUCTURES[structure]), {"u": white(3), "y": noisy(through(white(3), SPEAKER), 50)}
    np.testing.assert_array_equal(push_in_blocks(graph, signals, [7, 0, 300, 1])["e"], graph.run(signals).outputs["e"])
    got, expected = resume_halfway(graph, signals, 8500)  # with a refresh under way
    np.testing.assert_array_equal(got["e"], expected["e"])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"order": 10**9}, "less than or equal to 1024"),
        ({"order": 4, "taps": 4}, "TIB model and an FIR at once"),
        ({"poles": [[0.8, 0.8]]}, "outside the unit circle"),
        ({"refresh_s": 0}, "nothing finds a structure"),
        ({"window_s": 1e6}, "would keep more than"),
        ({"memory_s": 1e-9}, "under 8 frames"),
    ],
)
def test_impossible_parameters_are_refused(params, message):
    with pytest.raises(ConfigError, match=message):
        identifier(**params).check()


def recorded_pair(data, name):
    (u, rate), (y, _) = (soundfile.read(data / f"pairs/{name}_{side}.wav") for side in ("played", "mic"))
    return u[: len(y)], y[: len(u)], rate


@pytest.mark.parametrize("seed", [95, 98, 99])
@pytest.mark.parametrize("delay", [160, 480, 880])
@pytest.mark.parametrize("seconds", [2, 3])
def test_the_new_frequencies_of_a_sweep_are_no_change_no_drift_and_no_double_talk(seconds, delay, seed):
    rate, h = 16000, np.r_[np.zeros(delay), 1, np.zeros(111), -0.5]
    u = np.pad(0.25 * signal.chirp(np.arange(seconds * rate) / rate, 20, seconds, 7200, "logarithmic", -90), (0, 3200))
    model, _, figures = identify(u, noisy(through(u, h), 55, seed), rate, structure="fir")
    hertz = np.geomspace(100, 5600, 200)
    true = signal.freqz(h, worN=hertz, fs=rate)[1]
    assert db(np.abs(model.frequency_response(hertz).ravel() / true) - 1, np.ones(200)) < -40
    assert (figures["changes"], figures["drift_ppm"]) == (0, None)


def test_a_recorded_sweep_gives_its_delay_and_its_room(data):
    u, y, rate = recorded_pair(data, "room_sweep")
    model = identify(u, y, rate)[0]
    assert 1000 * model.delay / rate == pytest.approx(510, abs=2)
    assert db(y - through(u, response_of(model).ravel()), y) < -25


def test_a_real_device_with_two_clocks(data):
    u, y, rate = recorded_pair(data, "aec_farend")
    model, residual, _ = identify(u, y, rate)
    assert abs(model.drift_ppm) == pytest.approx(125, abs=5)
    assert db(residual[len(y) // 2 :], y[len(y) // 2 :]) < -20


def test_real_double_talk_neither_raises_the_residual_nor_spoils_the_model(data):
    u, y, rate = recorded_pair(data, "aec_doubletalk")
    after, residual, _ = identify(u, y, rate)
    powers = [np.convolve(x**2, np.ones(rate // 4), "valid") for x in (residual, y)]
    assert 10 * np.log10(np.max(powers[0] / powers[1])) <= 1
    alone = slice(int(4.195 * rate))  # the talk begins here
    before = identify(u, y, rate, freeze_at_s=4.195)[0]
    errors = [db(y[alone] - through(u, response_of(model).ravel())[alone], y[alone]) for model in (before, after)]
    assert errors[1] <= errors[0]


def test_errors_under_the_tolerance_start_no_refreshes():
    u = synthetic.music(30, RATE)
    figures = identify(u, through(u, ROOM))[2]
    assert figures["refreshes"] <= 10
    assert figures["error_db"] < -60


@pytest.mark.parametrize(("given", "heard"), [(0, 0.2), (0, 0.001), (0.1, 0), (0.1, -0.05)])
def test_offsets_are_kept_apart_from_the_response(given, heard):
    u, h = noisy(synthetic.music(5, RATE), 20, seed=1), ROOM[:600]
    model, residual, _ = identify(u + given, noisy(through(u, h), 60) + heard)
    assert model_error_db(model, h) < -45
    assert model.output_offset[0] + given * model.taps().sum() == pytest.approx(heard, abs=1e-5)
    assert db(residual[-RATE:], through(u, h)[-RATE:]) < -50


@pytest.mark.parametrize(
    ("lag", "advice"), [(-200, "comes 2\\d.* ms before the input"), (10000, "1.25 s after the input")]
)
def test_a_delay_out_of_reach_is_named(lag, advice):
    u = synthetic.music(6, RATE)
    with pytest.warns(StreamflowWarning, match=advice):
        identify(u[2 * RATE : -RATE], through(u, SPEAKER)[2 * RATE - lag : -RATE - lag], max_delay_s=1)


def test_a_short_memory_still_finds_the_delay_of_music():
    u = synthetic.music(4, RATE)
    model = identify(u, noisy(through(u, SPEAKER), 50), memory_s=0.02)[0]
    assert model.delay == 24
    assert model.error_db < -30


def test_a_pair_that_starts_in_mid_signal_reports_its_true_error():
    u = white(4)
    assert identify(u[RATE:], noisy(through(u, ROOM), 50)[RATE:])[0].error_db == pytest.approx(-50, abs=1)


def test_mains_hum_is_noticed_and_can_be_left_out():
    u, t = noisy(synthetic.music(8, RATE), 20, seed=1), np.arange(8 * RATE) / RATE
    y = noisy(through(u, ROOM), 60) + 0.005 * np.sin(2 * np.pi * 50.02 * t) + 0.002 * np.sin(2 * np.pi * 150.06 * t)
    with pytest.warns(StreamflowWarning, match="--hum-hz 50"):
        plain = identify(u, y)[0]
    notched = identify(u, y, hum_hz=50)[0]
    assert model_error_db(notched, ROOM) < min(-35, model_error_db(plain, ROOM) - 10)


@pytest.mark.parametrize("noise_db", [-20, -50])
def test_a_song_that_fades_into_the_noise_leaves_a_model_that_can_be_trusted(rng, noise_db):
    u = 0.1 * rng.standard_normal(16 * RATE)
    u *= 10 ** (np.interp(np.arange(len(u)) / RATE, [6, 16], [0, -60]) / 20)
    y = through(u, [0, 0, 0.8, 0.6]) + 0.1 * 10 ** (noise_db / 20) * rng.standard_normal(len(u))
    assert identify(u, y)[0].error_db < -14
