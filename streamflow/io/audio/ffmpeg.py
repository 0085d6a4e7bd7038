"""Audio in the formats that libsndfile lacks, such as AAC, decoded by ffmpeg."""

import functools
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.io.devices.advice import how_to_install

SUFFIXES = {"aac", "ac3", "alac", "ape", "dts", "eac3", "m4a", "m4b", "mka", "mkv", "mp4", "mpc", "webm", "wma", "wv"}
_MAGIC = (b"\x1aE\xdf\xa3", b"0&\xb2u", b"wvpk", b"MAC ", b"\xff\xf1", b"\xff\xf9")
# Containers of sound only: a playlist format would have ffmpeg open whatever files or addresses it names.
_ONLY_FILES = ["-protocol_whitelist", "file", "-format_whitelist", "aac,ac3,ape,asf,dts,eac3,matroska,mov,mpc,mpc8,wv"]
_PROBE_WITHIN_S = 20.0
_CHUNK = 16384


def is_needed(path: Path, head: bytes) -> bool:
    """By the file's suffix or its first eight bytes."""
    return path.suffix.lower()[1:] in SUFFIXES or head.startswith(_MAGIC) or head[4:8] == b"ftyp"


def _input(path: Path) -> list[str]:
    return ["-v", "error", *_ONLY_FILES, "-i", f"file:{os.path.abspath(path)}"]


def _last_line(errors: bytes) -> str:
    return (errors.decode(errors="replace").strip().splitlines() or ["it has no sound"])[-1].rpartition(": ")[2]


def probe(path: Path) -> tuple[int, int, float | None]:
    """The rate and the channels of the first audio stream, and about how many seconds it lasts."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        message = f"cannot read {path}: its format is decoded by ffmpeg, which is not installed"
        raise InputError(f"{message}. {how_to_install('ffmpeg')}")
    found = os.stat(path)
    return _probed(Path(os.path.abspath(path)), found.st_mtime_ns, found.st_size)


@functools.lru_cache(maxsize=16384)
def _probed(path: Path, *_version: int) -> tuple[int, int, float | None]:
    wanted = ["-select_streams", "a:0", "-show_entries", "stream=sample_rate,channels:format=duration", "-of", "json"]
    try:
        done = subprocess.run(["ffprobe", *_input(path), *wanted], capture_output=True, timeout=_PROBE_WITHIN_S)
    except subprocess.TimeoutExpired:
        raise InputError(f"cannot read {path} as audio: ffprobe did not finish with it") from None
    try:
        report = json.loads(done.stdout)
        rate, channels = int(report["streams"][0]["sample_rate"]), int(report["streams"][0]["channels"])
        if rate > 0 and channels > 0:
            return rate, channels, float(report["format"].get("duration", 0)) or None
    except (ValueError, LookupError):
        pass
    raise InputError(f"cannot read {path} as audio: {_last_line(done.stderr)}")


def decoded(path: Path, rate: int, channels: int) -> Iterator[Array]:
    """The frames, a chunk at a time. Raises `ValueError` with ffmpeg's reason after the last that could be decoded."""
    form = ["-map", "0:a:0", "-ar", str(rate), "-ac", str(channels), "-f", "f64le", "-"]
    with tempfile.TemporaryFile() as errors:
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": errors}
        process = subprocess.Popen(["ffmpeg", *_input(path), *form], start_new_session=True, **pipes)  # type: ignore[call-overload]
        try:
            while len(data := process.stdout.read(8 * channels * _CHUNK)) >= 8 * channels:
                yield np.frombuffer(data, "<f8", len(data) // (8 * channels) * channels).reshape(-1, channels).copy()
            if process.wait():
                errors.seek(0)
                raise ValueError(_last_line(errors.read()))
        finally:
            process.kill()
            process.communicate()
