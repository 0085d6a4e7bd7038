"""A private JACK server, and simulated rooms that PortAudio takes for devices. Run as a script, this is such a room."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import signal as dsp

RATE, PERIOD = 16000, 256
ROUND_TRIP = 2 * PERIOD
LOUDSPEAKER = [0.2, 0.1, -0.06], [1, -1.1, 0.72]  # a resonance at 2.2 kHz, 17 dB above the rest


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)
    return value


def end(process):
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Server:
    """With `-S` the server waits for late clients, so a busy machine costs time and no samples."""

    def __init__(self, name, rate=RATE):
        self.name, self.rate = name, rate
        self.environment = {"JACK_DEFAULT_SERVER": name, "JACK_NO_START_SERVER": "1", "JACK_NO_AUDIO_RESERVATION": "1"}
        self.environment["PULSE_SERVER"] = "unix:/nonexistent"  # never the desktop's own
        self.process = None

    def start(self):
        words = f"jackd -n {self.name} -r -S -t 2000 -d dummy -r {self.rate} -p {PERIOD}".split()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "env": os.environ | self.environment}
        self.process = subprocess.Popen(words, **quiet)
        wait_until(lambda: subprocess.run(["jack_lsp"], timeout=20, **quiet).returncode == 0)

    def stop(self):
        end(self.process)
        if self.process.returncode:  # a killed server keeps one of eight places in JACK's registry until it runs again
            self.start()
            end(self.process)


class Room:
    """Each microphone hears every loudspeaker. `settings` are those of `change`, and `tone_hz` for a line input."""

    def __init__(self, server, folder, name="room", speakers=1, microphones=1, **settings):
        self._saved = Path(folder) / f"{name}.npy"
        words = [sys.executable, __file__, name, str(speakers), str(microphones), str(self._saved)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(words, env=os.environ | server.environment, **pipes)
        self.change(**settings)

    def change(self, **settings):
        """Set `delay` in frames, `gain` or `plain` (a wire for a room), and forget what was played if `forget`."""
        self._ask(settings)

    def _ask(self, request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        assert self.process.stdout.readline()

    def played(self):
        """What the loudspeakers have been given."""
        self._ask({"save": True})
        return np.load(self._saved)

    def close(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.communicate(timeout=10)
        end(self.process)


def _be_a_room(name, speakers, microphones, saved):
    import jack

    client = jack.Client(name, no_start_server=True)
    ins = [client.inports.register(f"speaker{k}") for k in range(speakers)]
    outs = [client.outports.register(f"microphone{k}") for k in range(microphones)]
    settings = {"delay": 0, "gain": 1.0, "plain": False, "tone_hz": 0}
    played, random, memory, past = [], np.random.default_rng(0), np.zeros((2, speakers)), np.zeros(8192)
    clock = 0

    @client.set_process_callback
    def process(frames):
        nonlocal memory, past, clock
        clock += frames
        if settings["tone_hz"]:
            for port in outs:
                port.get_array()[:] = 0.1 * np.sin(2 * np.pi * settings["tone_hz"] / RATE * (clock + np.arange(frames)))
            return
        played.append(block := np.column_stack([port.get_array() for port in ins]))
        coloured, memory = dsp.lfilter(*LOUDSPEAKER, block, axis=0, zi=memory)
        past = np.append(past[frames:], (block if settings["plain"] else coloured) @ 0.7 ** np.arange(speakers))
        for k, port in enumerate(outs):
            heard = past[len(past) - frames - settings["delay"] - 5 * k :][:frames]
            noise = 0 if settings["plain"] else 1e-5 * random.standard_normal(frames)
            port.get_array()[:] = settings["gain"] * (heard + noise)

    client.activate()
    for line in sys.stdin:
        request = json.loads(line)
        if request.pop("forget", False):
            played.clear()
        if request.pop("save", False):
            np.save(saved, np.concatenate(played[:]))
        settings.update(request)
        print("done", flush=True)
    client.deactivate()
    client.close()


if __name__ == "__main__":
    _be_a_room(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
