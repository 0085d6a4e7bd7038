import os
import shutil
import subprocess
import sys
from pathlib import Path

from helpers import write_wav

import streamflow
from streamflow.lti import synthetic

RATE = 8000


def compiled_and_loaded(folder, words, environment):
    """The lines in which Numba reports a kernel that it has compiled, and those for one that it has loaded."""
    line, environment = [sys.executable, "-m", "streamflow", *words], environment | {"NUMBA_DEBUG_CACHE": "1"}
    done = subprocess.run(line, capture_output=True, text=True, cwd=folder, env=environment)
    assert done.returncode == 0, done.stderr
    return [[line for line in done.stdout.splitlines() if f"data {verb}" in line] for verb in ("saved", "loaded")]


def test_a_second_correction_compiles_nothing(tmp_path):
    write_wav(tmp_path / "song.wav", synthetic.music(4, RATE), RATE)
    write_wav(tmp_path / "speaker.wav", synthetic.loudspeaker(RATE), RATE)
    words = ["correct", "song.wav", "--channel", "speaker.wav", "--snr-db", "50"]
    compiled, loaded = compiled_and_loaded(tmp_path, words, dict(os.environ))
    if compiled:
        compiled, loaded = compiled_and_loaded(tmp_path, words, dict(os.environ))
    assert loaded
    assert not compiled


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache(tmp_path):
    package, home = tmp_path / "site" / "streamflow", tmp_path / "home"
    shutil.copytree(Path(streamflow.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()  # a file in the folder's place stops even root, as permissions do not
    write_wav(tmp_path / "h.wav", synthetic.room(RATE, 600), RATE)
    (tmp_path / "graph.yaml").write_text(
        "nodes:\n  x: {type: file_in, path: h.wav}\n  y: {type: convolve, in: x, path: h.wav}\n"
        "  end: {type: file_out, in: y, path: out.wav}\n"
    )
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(package.parent), "HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    (first, _), (second, loaded) = (compiled_and_loaded(tmp_path, ["run", "graph.yaml"], environment) for _ in range(2))
    assert first
    assert loaded
    assert not second
    assert all(str(home) in line for line in first + loaded)
