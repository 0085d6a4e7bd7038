import json

import numpy as np
import pytest
from helpers import cli, succeed, write_wav
from scipy import io, signal, sparse
from systems_for_tests import pink_noise_taps, random_system, relative_error

from streamflow.io.models.model_file import load_model, save_model
from streamflow.lti import ChannelModel, ContinuousSystem, Fir, StateSpace

SYSTEM = random_system(np.random.default_rng(0), 6, 1, 2)
MATRICES = {key: getattr(SYSTEM, key.lower()) for key in "ABCD"}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reduce(source, *words):
    figures = json.loads(succeed("reduce", source, *words, "-o", "m.npz", "--json"))
    return load_model("m.npz"), figures


@pytest.mark.parametrize("method", ["hankel", "hybrid", "balanced"])
def test_the_summary_states_the_error_of_the_model_written(method):
    np.save("h.npy", pink_noise_taps(100))
    model, figures = reduce("h.npy", "--order", 8, "--method", method)
    assert (model.system.order, figures["order"], model.delay) == (8, 8, 0)
    assert figures["relative_error"] == pytest.approx(relative_error(model.system, Fir(pink_noise_taps(100)), 20_000))
    assert figures["first_dropped_value"] == figures["hankel_values"][8]


@pytest.mark.parametrize("tolerance", ["0.1", "10%", "-20dB", "-20 db"])
def test_a_tolerance_is_a_ratio_a_percentage_or_decibels(tolerance):
    np.save("h.npy", pink_noise_taps(100))
    assert 0.08 < reduce("h.npy", "--tolerance", tolerance)[1]["relative_error"] <= 0.1


@pytest.mark.parametrize(
    ("name", "save", "rate"),
    [
        ("s.npz", lambda name: np.savez(name, **MATRICES), None),
        (
            "s.npz",
            lambda name: np.savez_compressed(name, **{k.lower(): m.squeeze() for k, m in MATRICES.items()}, dt=0.5),
            2,
        ),
        ("s.mat", lambda name: io.savemat(name, MATRICES | {"Ts": -1, "note": "text"}), None),
        ("s.mat", lambda name: io.savemat(name, MATRICES | {"A": sparse.csc_array(SYSTEM.a), "E": np.eye(6)}), None),
        ("s.mat", lambda name: io.savemat(name, {k: m.squeeze() for k, m in MATRICES.items()}, format="4"), None),
        ("s.mat", lambda name: io.savemat(name, {"sys": MATRICES | {"Ts": 0.1}}, do_compression=True), 10),
        ("s.npy", lambda name: np.save(name, np.asfortranarray(SYSTEM.impulse_response(400)).astype(">f8")), None),
        ("s.wav", lambda name: write_wav(name, SYSTEM.impulse_response(400)[:, :, 0]), 8000),
    ],
)
def test_a_system_is_read_as_people_save_it(name, save, rate):
    save(name)
    model = reduce(name, "--order", 6)[0]
    assert relative_error(model.system, SYSTEM) < 1e-10
    assert model.rate == rate


def test_integer_matrices_and_a_missing_d_are_read():
    io.savemat("s.mat", {"A": 0.5 * np.eye(2), "B": np.full((2, 1), 200, "u1"), "C": np.full((1, 2), 200, "u1")})
    np.testing.assert_allclose(reduce("s.mat", "--order", 2)[0].system.impulse_response(3).ravel(), [0, 8e4, 4e4])


def test_a_model_keeps_everything_but_its_system_and_an_export_reads_back():
    save_model(ChannelModel(SYSTEM, 7, 50.0, output_offset=[1, 2], output_names=("p", "q")), "big.npz")
    model = reduce("big.npz", "--order", 3)[0]
    assert (model.delay, model.rate, model.output_offset.tolist(), model.output_names) == (7, 50, [1, 2], ("p", "q"))
    succeed("export", "m.npz", "--format", "ss", "-o", "ss.npz")
    assert reduce("ss.npz", "--order", 3)[0].delay == 7


def test_silence_and_skipped_taps_before_a_response_become_its_delay():
    taps = np.r_[np.zeros(300), np.full(50, 1e-4), 0.5 ** np.arange(60)]
    write_wav("h.wav", taps)
    assert reduce("h.wav", "--order", 1)[0].delay == 299
    model, figures = reduce("h.wav", "--order", 1, "--skip", 51)
    np.testing.assert_allclose(model.system.impulse_response(60).ravel(), taps[model.delay :], atol=1e-12)
    assert figures["skipped_db"] == pytest.approx(10 * np.log10(50e-8 * 0.75))


@pytest.mark.parametrize(("shift", "more", "words"), [(3, {}, []), (1, {"Ts": 0}, []), (0.95, {}, ["--continuous"])])
@pytest.mark.parametrize("out", ["small.npz", "small.mat"])
def test_a_continuous_system_is_written_as_matrices_that_read_back(shift, more, words, out):
    system = ContinuousSystem(0.01 * SYSTEM.a - shift * np.eye(6), SYSTEM.b, SYSTEM.c, SYSTEM.d)
    io.savemat("s.mat", MATRICES | {"A": system.a} | more)
    figures = json.loads(succeed("reduce", "s.mat", "--tolerance", 1e-9, "-o", out, "--json", *words))
    assert figures["time"] == "continuous"
    model = reduce(out, "--order", 6, "--rate", 5)[0]
    assert model.rate == 5
    assert relative_error(model.system, system.discretise(5).system) < 1e-8


def test_an_unstable_system_keeps_its_unstable_poles():
    np.savez("s.npz", A=np.diag([-1.5, -0.5, -0.49]), B=np.ones((3, 1)), C=np.ones((1, 3)))
    model, figures = reduce("s.npz", "--order", 2, "--discrete")
    assert (figures["unstable_order"], figures["first_dropped_value"]) == (1, figures["hankel_values"][1])
    np.testing.assert_allclose(np.sort(model.system.poles()), [-1.5, -0.495], atol=1e-3)


def test_saved_sections_are_a_filter_and_not_a_response():
    np.save("s.npy", sos := signal.butter(4, 0.2, output="sos"))
    taps = reduce("s.npy", "--order", 4)[0].system.impulse_response(50).ravel()
    np.testing.assert_allclose(taps, signal.sosfilt(sos, signal.unit_impulse(50)), atol=1e-12)


def saved(**changes):
    return lambda name: np.savez(name, **{k: m for k, m in (MATRICES | changes).items() if m is not None})


def raw(content):
    return lambda name: name.write_bytes(content)


@pytest.mark.parametrize(
    ("name", "save", "words", "message"),
    [
        ("s.npz", saved(A=20 * SYSTEM.a), [], "unstable state(s), which must be kept"),
        ("s.npz", saved(dt=0), ["--order", 2, "--discrete"], "holds a continuous-time system"),
        ("s.npz", saved(dt=0, delay=3), [], "cannot have a delay"),
        ("s.npz", saved(dt=0), ["--order", 6, "--rate", 0], "positive rate"),
        ("s.npz", saved(), ["--order", 2, "--rate", 10], "holds a discrete-time one"),
        ("s.npz", saved(C=None), [], "has no C"),
        ("s.npz", saved(B=np.ones((5, 1))), [], "do not fit together"),
        ("s.npz", saved(A=SYSTEM.a * np.nan), [], "A holds values that are not finite"),
        ("s.npz", saved(B="text"), [], "B does not hold numbers"),
        ("s.npz", saved(E=2 * np.eye(6)), [], "descriptor"),
        ("s.npz", saved(delay=1e30), [], "the delay must be"),
        ("s.npz", saved(), ["--order", 2, "--skip", 3], "--skip applies to a response"),
        ("s.npz", saved(), ["--tolerance", 1e-9, "--max-order", 2], "cannot be met"),
        ("s.npz", saved(), ["--tolerance", -40], "such as 0.01, 1% or -40dB"),
        ("s.npz", saved(), ["--method", "hankel"], "either --order N or --tolerance T"),
        ("s.npy", lambda name: np.save(name, np.array([{}])), [], "does not hold plain numbers"),
        ("s.npy", lambda name: np.save(name, np.ones((2, 2, 500))), [], "Time must come first"),
        ("s.npy", lambda name: np.save(name, np.ones((2, 2, 2, 2))), [], "shaped (time, outputs, inputs)"),
        ("s.npy", lambda name: np.save(name, np.ones(5)), ["--order", 1, "--skip", 5], "leaves nothing"),
        ("s.mat", lambda name: io.savemat(name, {"A": sparse.eye(9000)}), [], "sides of up to 4096"),
        ("s.mat", raw(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM" + bytes(400)), [], "'-v7'"),
        ("s.mat", raw(b"# Created by Octave"), [], "as a MATLAB file"),
        ("s.csv", raw(b"1,2\n"), [], "not a kind of file"),
        ("s.npz", raw(b""), [], "is empty"),
        ("s.npz", lambda name: None, [], "No such file"),
    ],
)
def test_bad_input_exits_2_with_the_cause_and_writes_nothing(tmp_path, name, save, words, message):
    save(tmp_path / name)
    outcome = cli("reduce", name, *(words or ["--order", 2]), "-o", "m.npz")
    assert outcome.code == 2
    assert message in outcome.err
    assert not (tmp_path / "m.npz").exists()


def test_the_source_is_never_overwritten():
    save_model(ChannelModel(StateSpace(0.5, 1, 1)), "m.npz")
    assert cli("reduce", "m.npz", "--order", 0, "-o", "m.npz").code == 2
    assert load_model("m.npz").system.order == 1
