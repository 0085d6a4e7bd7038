"""A whole CamillaDSP configuration, from standard input to standard output."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from streamflow.errors import InputError
from streamflow.io.atomic import replacing
from streamflow.io.exports.bank import FilterBank, FilterPath
from streamflow.io.exports.companion import companion_path, write_companion

VERSION = "4.1"
_LONGEST_INLINE = 1024  # taps; more would bury the rest of the configuration


def write_camilladsp(bank: FilterBank, path: Path, copies: int, sources: Sequence[Path], note: str) -> dict[str, Any]:
    """A filter of one channel runs on `copies` of them. Long convolutions go in a WAV file beside the YAML."""
    rate, channels = bank.whole_rate("CamillaDSP"), bank.on_channels(copies)
    convolutions = {key: taps for key, each in bank.paths.items() if (taps := each.convolution()) is not None}
    long = [key for key, taps in convolutions.items() if len(taps) > _LONGEST_INLINE]
    wav = companion_path(path)
    filters: dict[str, Any] = {}
    steps = []
    for k, (key, each) in enumerate(bank.paths.items()):
        name, own = f"in{key[1]}_out{key[0]}", {}
        # Not a Delay filter: the key for its unit differs between CamillaDSP's versions, and unknown keys are errors.
        if key in convolutions:
            in_file = {"type": "Wav", "filename": wav.name, "channel": long.index(key)} if key in long else None
            parameters = in_file or {"type": "Values", "values": convolutions[key].tolist()}
            own[name if each.taps is not None else f"{name}_delay"] = {"type": "Conv", "parameters": parameters}
        own |= _biquads(name, each)
        filters |= own
        steps.append({"type": "Filter", "channels": list(range(k, k + copies)), "names": list(own)})
    mixers = {}
    if bank.mixes:  # one channel for each path, between two mixers
        heard = [[k for k, key in enumerate(bank.paths) if key[0] == i] for i in range(bank.outputs)]
        mixers = {"spread": _mixer(bank.inputs, [[j] for _, j in bank.paths]), "sum": _mixer(len(bank.paths), heard)}
        steps = [{"type": "Mixer", "name": "spread"}, *steps, {"type": "Mixer", "name": "sum"}]
    devices = {
        "samplerate": rate,
        "chunksize": 1024,
        "capture": {"type": "Stdin", "channels": channels.inputs, "format": "F32_LE"},
        "playback": {"type": "Stdout", "channels": channels.outputs, "format": "F32_LE"},
    }
    config = {"devices": devices, "mixers": mixers, "pipeline": steps, "filters": filters}
    head = [f"Made by streamflow for CamillaDSP {VERSION}. Put your own capture and playback devices below.", note]
    text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, width=160)
    with replacing(path) as temporary:
        temporary.write_text("".join(f"# {line}\n" for line in head if line) + text)
        figures = write_companion(wav, [convolutions[key] for key in long], rate, [*sources, path]) if long else {}
    kinds = [each["type"] for each in filters.values()]
    return {"biquads": kinds.count("Biquad"), "convolutions": kinds.count("Conv")} | bank.figures | figures


def _biquads(name: str, path: FilterPath) -> dict[str, Any]:
    filters = {}
    for k, (b0, b1, b2, _, a1, a2) in enumerate([] if path.sos is None else path.sos.tolist(), 1):
        if not (abs(a2) < 1 and abs(a1) < 1 + a2):
            raise InputError("the model has a pole on or outside the unit circle, which CamillaDSP refuses")
        parameters = {"type": "Free", "b0": b0, "b1": b1, "b2": b2, "a1": a1, "a2": a2}
        filters[f"{name}_{k}"] = {"type": "Biquad", "parameters": parameters}
    return filters


def _mixer(inputs: int, sources: list[list[int]]) -> dict[str, Any]:
    """Each output is the sum of its sources."""
    mapping = [
        {"dest": k, "sources": [{"channel": c, "gain": 0} for c in each]} for k, each in enumerate(sources) if each
    ]
    return {"channels": {"in": inputs, "out": len(sources)}, "mapping": mapping}
