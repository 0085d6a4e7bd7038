"""A private PulseAudio or PipeWire with no hardware: the sinks `speaker` and `phones`, and the source `mic`.

The microphone hears the loudspeaker through an impulse response. Nothing here reaches the machine's own server.
"""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from rooms import end, wait_until
from scipy import signal

RATE = 48000
SERVERS = ("pulseaudio", "pipewire")
SPEAKER, MICROPHONE = "Desk Speakers", "Measuring Microphone"
_CLIENTS = ("libasound2-plugins", "pulseaudio-utils")
PACKAGES = {
    "pulseaudio": ("pulseaudio", *_CLIENTS),
    "pipewire": ("dbus", "pipewire", "pipewire-pulse", "wireplumber", *_CLIENTS),
}
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
_ROOM_ON_PIPEWIRE = """
context.spa-libs = {{ audio.convert.* = audioconvert/libspa-audioconvert  support.* = support/libspa-support }}
context.modules = [
  {{ name = libpipewire-module-rt flags = [ ifexists nofail ] }}
  {{ name = libpipewire-module-protocol-native }}
  {{ name = libpipewire-module-client-node }}
  {{ name = libpipewire-module-adapter }}
  {{ name = libpipewire-module-filter-chain
    args = {{
      audio.position = [ FL FR ]
      # A clock of its own, as hardware has. A filter that hops between other sinks' clocks can hang PipeWire 0.3.65.
      node.group = pipewire.dummy
      filter.graph = {{ nodes = [ {{ type = builtin label = convolver name = air config = {{ filename = "{}" }} }} ] }}
      capture.props = {{ media.class = Audio/Sink node.name = speaker node.description = "{}" }}
      playback.props = {{ media.class = Audio/Source node.name = mic node.description = "{}" }}
    }}
  }}
]
"""


def boomy():
    """A loudspeaker with a peak of 12 dB at 1 kHz."""
    peak, poles = signal.iirpeak(1000, 1, RATE)
    return 0.2 * signal.lfilter(poles + 3 * peak, poles, signal.unit_impulse(512))


def peak_db(heard):
    """How far white noise stands out at 1 kHz: 10 dB through `boomy`."""
    hertz, power = signal.welch(heard, RATE, nperseg=1024)
    peak, rest = (power[(hertz > low) & (hertz < high)].mean() + 1e-30 for low, high in ((800, 1200), (4000, 8000)))
    return 10 * np.log10(peak / rest)


def level_db(heard):
    return 20 * np.log10(np.std(heard) + 1e-9)


class Desktop:
    def __init__(self, server, response):
        self.server, self._stack = server, contextlib.ExitStack()
        self.home = home = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="desktop-")))
        self.environment = {f"XDG_{kind}": str(home) for kind in ("RUNTIME_DIR", "CONFIG_HOME", "STATE_HOME")}
        self.environment |= {f"DBUS_{kind}_BUS_ADDRESS": f"unix:path={home}/bus" for kind in ("SESSION", "SYSTEM")}
        self.environment |= {"PULSE_SERVER": f"unix:{home}/pulse/native", "PIPEWIRE_RUNTIME_DIR": str(home)}
        self.environment |= {"PIPEWIRE_REMOTE": "pipewire-0"}
        self.environment |= {"JACK_DEFAULT_SERVER": home.name, "JACK_NO_START_SERVER": "1"}
        soundfile.write(home / "room.wav", np.column_stack([response, response]), RATE, "FLOAT")

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.callback(self._stack.close)
            self._start_pulseaudio() if self.server == "pulseaudio" else self._start_pipewire()
            wait_until(lambda: self._pactl("info").returncode == 0)
            self.add_sink("phones", "Headphones")
            self.plug_in()
            self.choose("speaker")
            self.pactl("set-default-source", "mic")
            wait_until(lambda: self.pactl("get-default-source") == "mic")
            undo.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def spawn(self, *words, **pipes):
        process = subprocess.Popen(list(map(str, words)), env=os.environ | self.environment, **_QUIET | pipes)
        self._stack.callback(end, process)
        return process

    def _start_pulseaudio(self):
        flags = ["-n", "--exit-idle-time=-1", "--use-pid-file=no"]
        self.daemon = self.spawn("pulseaudio", *flags, "-L", "module-native-protocol-unix")

    def _start_pipewire(self):
        scripts = {
            "main.lua.d/80-virtual.lua": "".join(
                f"{kind}_monitor.enabled = false\n" for kind in ("alsa", "v4l2", "libcamera")
            ),
            "bluetooth.lua.d/90-enable-all.lua": "",
        }
        for name, text in scripts.items():
            (self.home / "wireplumber" / name).parent.mkdir(parents=True)
            (self.home / "wireplumber" / name).write_text(text)
        (self.home / "room.conf").write_text(_ROOM_ON_PIPEWIRE.format(self.home / "room.wav", SPEAKER, MICROPHONE))
        self.spawn("dbus-daemon", "--session", "--nofork", f"--address=unix:path={self.home}/bus")
        wait_until((self.home / "bus").exists)
        self.spawn("pipewire")
        wait_until((self.home / "pipewire-0").exists)
        self.spawn("wireplumber")
        self.spawn("pipewire-pulse")

    def _pactl(self, *words):
        options = {"env": os.environ | self.environment | {"LC_ALL": "C"}, "capture_output": True, "text": True}
        return subprocess.run(["pactl", *map(str, words)], timeout=30, **options)

    def pactl(self, *words):
        done = self._pactl(*words)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def add_sink(self, name, description):
        keys = f"sink_name={name} rate={RATE} format=float32le"
        keys += " norewinds=1" * (self.server == "pulseaudio")
        self.pactl("load-module", "module-null-sink", keys, f"sink_properties=device.description={description}")

    def plug_in(self):
        """The loudspeaker, and the microphone with it."""
        if self.server == "pipewire":
            self._room = self.spawn("pipewire", "-c", self.home / "room.conf")
        else:
            if "air" not in self.sinks():
                self.add_sink("air", "Air")
            speaker = f"sink_name=speaker sink_master=air hrir={self.home}/room.wav"
            speaker += f" sink_properties='device.description=\"{SPEAKER}\"'"
            self._room = self.pactl("load-module", "module-virtual-surround-sink", speaker)
            self.plug_in_microphone()
        wait_until(lambda: "speaker" in self.sinks() and "\tmic\t" in self.pactl("list", "short", "sources"))

    def plug_in_microphone(self):
        """On PulseAudio, where it is a device of its own."""
        keys = f"source_name=mic master=air.monitor source_properties='device.description=\"{MICROPHONE}\"'"
        self._microphone = self.pactl("load-module", "module-remap-source", keys)

    def unplug_microphone(self):
        self.pactl("unload-module", self._microphone)

    def unplug(self):
        if self.server == "pipewire":
            end(self._room)
        else:
            self.unplug_microphone()
            self.pactl("unload-module", self._room)
        wait_until(lambda: "speaker" not in self.sinks())

    def sinks(self):
        return sorted(line.split("\t")[1] for line in self.pactl("list", "short", "sinks").splitlines())

    def default(self):
        return self.pactl("get-default-sink")

    def choose(self, sink):
        """As the user does in the sound settings."""
        wait_until(lambda: self._pactl("set-default-sink", sink).returncode == 0 and self.default() == sink)

    def volume(self, sink):
        """In per cent."""
        return int(self.pactl("get-sink-volume", sink).split("%")[0].split()[-1])

    def play(self, samples, *flags):
        """Start a player on the default sink."""
        descriptor, path = tempfile.mkstemp(".wav", dir=self.home)
        soundfile.write(descriptor, samples, RATE, "FLOAT", format="WAV")
        return self.spawn("paplay", "--latency-msec=300", *flags, path)

    def play_noise(self):
        """White and stereo, for as long as the test lasts."""
        self.home.joinpath("noise.raw").write_bytes(np.random.default_rng(0).normal(0, 0.03, 60 * RATE).astype("<f4"))
        form = ["--format=float32le", "--channels=2", f"--rate={RATE}", "--latency-msec=300"]
        reader = self.spawn("cat", *[self.home / "noise.raw"] * 100, stdout=subprocess.PIPE)
        with reader.stdout:
            return self.spawn("pacat", *form, stdin=reader.stdout)

    def hears_correction(self):
        heard = self.listen(0.5)
        return level_db(heard) > -60 and abs(peak_db(heard)) < 2

    def hears_plain_noise(self):
        return peak_db(self.listen(0.5)) > 8

    def listen(self, seconds, source="mic"):
        """The first channel of a source, from now on."""
        return self.record(seconds, source)[:, 0].astype(float)

    def record(self, seconds, source):
        form = ["--format=float32le", "--channels=2", f"--rate={RATE}", "--latency-msec=100"]
        recorder = self.spawn("timeout", seconds + 20, "parec", "-d", source, *form, stdout=subprocess.PIPE)
        with recorder.stdout as stream:
            heard = stream.read(8 * round(seconds * RATE))
            end(recorder)
        assert len(heard) == 8 * round(seconds * RATE), f"{source} has stopped"
        return np.frombuffer(heard, "<f4").reshape(-1, 2)
