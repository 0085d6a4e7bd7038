"""Plays the plain programme while the rest of the graph loads or compiles its kernels."""

import sys
import threading
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import StreamflowError
from streamflow.io.devices.stream import SPARE_S, DeviceLost
from streamflow.runtime.plan import Plan
from streamflow.stages.contract import Stage
from streamflow.stages.sources_and_sinks.devices.audio_in import AudioIn
from streamflow.stages.sources_and_sinks.devices.playback import PlaybackStage
from streamflow.stages.sources_and_sinks.devices.stage import DeviceStage
from streamflow.stages.sources_and_sinks.file_in import FileIn
from streamflow.stages.utilities.gain import Gain

_SHORTEST_S = 8.0  # a shorter file is needed whole, to learn from
_FILE_AHEAD_S, _INPUT_AHEAD_S = 0.8 * SPARE_S, 0.4 * SPARE_S  # compiling holds the GIL for tenths of a second
_BLOCK_S = 0.1  # long, as the thread waits for the GIL again after each operation on a block
_SWITCH_EVERY_S = 0.001  # how long it then waits
_FADE_S = 0.02


class Prelude:
    """A thread that moves a source's frames to a device, with the gains between them, and without any kernel.

    The graph goes on from where it stops. It plays at most half of a file. A `system_in` needs none: until that takes
    over, the desktop plays the plain programme itself.
    """

    def __init__(self, plan: Plan, name: str) -> None:
        player, self._gain = plan.nodes[name].stage, 1.0
        assert isinstance(player, PlaybackStage)
        self._player, self._block, node = player, round(_BLOCK_S * player.rate), plan.nodes[name]
        while node.inputs:
            node = plan.nodes[node.inputs[0]]
            if isinstance(node.stage, Gain):
                self._gain *= 0.0 if node.stage.params.mute else 10 ** (node.stage.params.gain_db / 20)
        self._source: Stage[Any] = node.stage
        self._most: float = 0
        if isinstance(self._source, FileIn) and self._source.about_frames >= _SHORTEST_S * player.rate:
            self._most = self._source.about_frames // 2
        elif isinstance(self._source, AudioIn) and self._source.params.seconds is None:
            self._most = np.inf
        self._failure: StreamflowError | None = None
        self.frames, self._ending = 0, threading.Event()
        self._thread = threading.Thread(target=self._play, name="streamflow-prelude", daemon=True)

    def start(self) -> None:
        if self._most:
            self._thread.start()

    def _play(self) -> None:
        player, source, last = self._player, self._source, self._most
        fade, switch_every_s = round(_FADE_S * player.rate), sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_EVERY_S)
        try:
            DeviceStage.start(player)
            source.start()
            if source.is_live:
                player.stream.write(np.zeros((round(_INPUT_AHEAD_S * player.rate), 1)))
            else:
                player.stream.skip_first_silence()
            while self.frames < last and (block := source.read(int(min(self._block, last - self.frames)))) is not None:
                if len(block):
                    player.send(self._plain(block, fade, last))
                    self.frames += len(block)
                self._wait()
                if self._ending.is_set():
                    last = min(last, self.frames + fade) if len(block) else 0
        except DeviceLost:
            pass  # the graph finds that too, and knows whether to wait
        except StreamflowError as error:
            self._failure = error
        finally:
            sys.setswitchinterval(switch_every_s)

    def _plain(self, block: Array, fade: int, last: float) -> Array:
        player, places = self._player, self.frames + np.arange(len(block))
        if block.shape[1] != player.signals:
            block = np.repeat(block.mean(axis=1, keepdims=True), player.signals, axis=1)
        rising = np.minimum(places / (player.params.fade_in_ms * player.rate / 1000), 1)
        falling = np.minimum((last - places) / fade, 1)
        return np.clip(block * (self._gain * rising * falling)[:, None], -player.ceiling, player.ceiling)

    def _wait(self) -> None:
        stream = self._player.stream
        ahead = stream.queue + _FILE_AHEAD_S * self._player.rate
        if stream.written - stream.position > ahead:
            stream.wait_for(stream.written - round(ahead) + 4 * stream.period)

    def hand_over(self) -> None:
        """Fade out, and leave the device to the graph."""
        has_played = self.stop()
        if self._failure:
            raise self._failure
        if has_played:
            self._player.begin()
            self._source.gaps = []

    def stop(self) -> bool:
        """True if it has played."""
        self._ending.set()
        if self._thread.ident is not None:
            self._thread.join()
        return self.frames > 0
