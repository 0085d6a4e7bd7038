"""From files, folders and `.m3u` playlists to the audio files of one programme."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote, urlsplit

from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio import ffmpeg
from streamflow.io.audio.reader import AudioReader
from streamflow.io.small_files import read_small_file

MAX_TRACKS, MAX_PLAYLIST_BYTES = 10_000, 4 << 20
_PLAYLISTS = (".m3u", ".m3u8")
_MUSIC = {
    "aif",
    "aifc",
    "aiff",
    "au",
    "caf",
    "flac",
    "mp3",
    "oga",
    "ogg",
    "opus",
    "rf64",
    "w64",
    "wav",
} | ffmpeg.SUFFIXES


def tracks(paths: Sequence[Path]) -> list[Path]:
    """In playing order. What a folder or a playlist holds is left out, with a warning, if it cannot be read."""
    found: list[Path] = []
    for path in paths:
        if path.is_dir() or path.suffix.lower() in _PLAYLISTS:
            found += _readable(path, _in_folder(path) if path.is_dir() else _in_playlist(path))
        else:
            found.append(path)
    return found


def _readable(holder: Path, candidates: Iterator[Path]) -> list[Path]:
    listed, kept, reasons = [], [], []
    for path in candidates:
        listed.append(path)
        if len(listed) > MAX_TRACKS:
            raise InputError(f"{holder} has more than {MAX_TRACKS:,} tracks, which is the limit")
    for path in listed:
        try:
            AudioReader(path)
            kept.append(path)
        except InputError as error:
            reasons.append(str(error))
    if not kept:
        raise InputError(f"{holder} holds no audio that can be played" + (f": {reasons[0]}" if reasons else ""))
    if reasons:
        message = f"{len(reasons)} of the {len(listed)} tracks of {holder} are left out. The first: {reasons[0]}"
        warnings.warn(message, StreamflowWarning, stacklevel=1)
    return kept


def _track_order(name: str) -> list[str | int]:
    """So that track 2 comes before track 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name.casefold()))]


def _in_folder(folder: Path) -> Iterator[Path]:
    """Its files, and then those of each folder in it. Hidden ones, such as macOS's `._` files, are passed over."""
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted((name for name in folders if not name.startswith(".")), key=_track_order)
        for name in sorted(files, key=_track_order):
            if not name.startswith(".") and Path(name).suffix.lower()[1:] in _MUSIC:
                yield Path(parent, name)


def _text(playlist: Path) -> str:
    data = read_small_file(playlist, MAX_PLAYLIST_BYTES, "a playlist")
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _in_playlist(playlist: Path) -> Iterator[Path]:
    for number, line in enumerate(_text(playlist).splitlines(), 1):
        entry = line.strip()
        if not entry or entry.startswith("#"):
            continue
        if "\0" in entry:
            raise InputError(f"{playlist}:{number}: this is not text, so the file is not a playlist")
        if entry.lower().startswith("file:"):
            entry = re.sub(r"^/(?=[A-Za-z]:)", "", urlsplit(entry).path)
        elif re.match(r"\w{2,}://", entry):
            warnings.warn(f"{playlist}:{number}: left out, as only files are played", StreamflowWarning, stacklevel=1)
            continue
        spellings = [playlist.parent / text for text in (entry, entry.replace("\\", "/"), unquote(entry))]
        yield next((path for path in spellings if os.path.exists(path)), spellings[0])
