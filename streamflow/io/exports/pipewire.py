"""A PipeWire filter chain: a sink whose sound is convolved and then played on a real output."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.errors import InputError
from streamflow.io.atomic import replacing
from streamflow.io.exports.bank import FilterBank
from streamflow.io.exports.companion import companion_path, write_companion

_POSITIONS = ("FL", "FR", "FC", "LFE", "RL", "RR", "SL", "SR")
_MIXER_INPUTS = 8
_HEAD = """\
# Made by streamflow for PipeWire 0.3.65 or later. {note}
# Copy this file into ~/.config/pipewire/pipewire.conf.d/, and restart PipeWire:
#     systemctl --user restart pipewire pipewire-pulse
# Then choose its sink as the output. Leave the WAV file where it is, or change its path below.
# To tie it to one loudspeaker, add "target.object" with that sink's node.name to playback.props.
"""


def write_pipewire(bank: FilterBank, path: Path, sources: Sequence[Path], note: str) -> dict[str, Any]:
    """The paths must be convolutions alone: PipeWire 0.3.65 has no biquad that takes coefficients."""
    rate, wav = bank.whole_rate("PipeWire"), companion_path(path).absolute()
    if bank.mixes and bank.inputs > _MIXER_INPUTS:
        raise InputError(f"PipeWire mixes up to {_MIXER_INPUTS} inputs, and this filter has {bank.inputs}")
    if re.search(r"[\x00-\x1f\ud800-\udfff]", str(wav)):
        raise InputError(f"PipeWire cannot name the folder {str(wav.parent)!r}: write the configuration elsewhere")
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem)
    chain = {
        "node.description": f"{re.sub(r'[^A-Za-z0-9 ._-]', '_', path.stem)} (streamflow)",
        "audio.rate": rate,  # or else PipeWire resamples the taps, which changes their gain in older versions
        "filter.graph": _graph(bank, str(wav)),
        "capture.props": {"node.name": f"streamflow.{name}", "media.class": "Audio/Sink", **_channels(bank.inputs)},
        "playback.props": {"node.name": f"streamflow.{name}.out", "node.passive": True, **_channels(bank.outputs)},
    }
    modules = json.dumps([{"name": "libpipewire-module-filter-chain", "args": chain}], indent=2, ensure_ascii=False)
    with replacing(path) as temporary:
        temporary.write_text(_HEAD.format(note=note) + f"context.modules = {modules}\n", "utf-8")
        responses = [np.asarray(each.convolution()) for each in bank.paths.values()]
        figures = write_companion(wav, responses, rate, [*sources, path])
    return {"sink": f"streamflow.{name}", "channels": bank.inputs} | figures


def _channels(count: int) -> dict[str, Any]:
    usual = {1: ["MONO"], 2: _POSITIONS[:2], 4: ("FL", "FR", "RL", "RR"), 6: _POSITIONS[:6], 8: _POSITIONS}
    return {"audio.channels": count, "audio.position": usual.get(count, [f"AUX{k}" for k in range(count)])}


def _graph(bank: FilterBank, wav: str) -> dict[str, Any]:
    def node(name: str, label: str, **more: Any) -> dict[str, Any]:
        return {"type": "builtin", "name": name, "label": label, **more}

    names = {key: f"in{key[1]}_out{key[0]}" for key in bank.paths}
    nodes = [node(name, "convolver", config={"filename": wav, "channel": k}) for k, name in enumerate(names.values())]
    if not bank.mixes:
        ports = {
            side: [f"{name}:{port}" for name in names.values()] for side, port in (("inputs", "In"), ("outputs", "Out"))
        }
        return {"nodes": nodes, **ports}
    nodes += [node(f"in{j}", "copy") for j in range(bank.inputs)] + [
        node(f"out{i}", "mixer") for i in range(bank.outputs)
    ]
    links = [{"output": f"in{j}:Out", "input": f"{name}:In"} for (_, j), name in names.items()]
    links += [{"output": f"{name}:Out", "input": f"out{i}:In {j + 1}"} for (i, j), name in names.items()]
    inputs, outputs = [f"in{j}:In" for j in range(bank.inputs)], [f"out{i}:Out" for i in range(bank.outputs)]
    return {"nodes": nodes, "links": links, "inputs": inputs, "outputs": outputs}
