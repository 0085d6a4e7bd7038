import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import desktops
import pytest
from helpers import COMMAND
from rooms import Room, Server, end
from system_packages import require_audio


@contextlib.contextmanager
def alone_with_jack():
    """Wait for other workers' JACK tests. Clients of one name share a socket, even if their servers differ."""
    require_audio("jackd2")
    import fcntl  # which Windows lacks

    with Path(tempfile.gettempdir(), f"streamflow-test-jack-{os.getuid()}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    server, folder = Server(f"streamflow-test-{os.getpid()}"), tmp_path_factory.mktemp("rooms")
    with contextlib.ExitStack() as stack:
        with alone_with_jack():
            server.start()
            stack.callback(server.stop)
            server.rooms = {}
            for name, speakers, microphones, tone_hz in (("room", 1, 1, 0), ("hall", 2, 2, 0), ("line", 0, 2, 440)):
                server.rooms[name] = Room(server, folder, name, speakers, microphones, tone_hz=tone_hz)
                stack.callback(server.rooms[name].close)
        yield server


@pytest.fixture
def room(shared_server, monkeypatch, tmp_path):
    """The mono device "room". Beside it are "hall", with two of each side, and the input "line"."""
    for key, value in shared_server.environment.items():
        monkeypatch.setenv(key, value)
    monkeypatch.chdir(tmp_path)
    with alone_with_jack():
        shared_server.rooms["room"].change(delay=0, gain=1.0, plain=False, forget=True)
        yield shared_server.rooms["room"]


@pytest.fixture
def own_server(monkeypatch, tmp_path):
    """One that a test may kill."""
    server = Server(f"streamflow-test-{os.getpid()}-doomed")
    for key, value in server.environment.items():
        monkeypatch.setenv(key, value)
    monkeypatch.chdir(tmp_path)
    with alone_with_jack():
        server.start()
        yield server
        server.stop()


@pytest.fixture
def launch(tmp_path):
    """Starts the command as a process, whose `errors()` are what it has written to standard error."""
    processes = []

    def start(*words):
        log = tmp_path / f"errors{len(processes)}.txt"
        with log.open("w") as errors:
            process = subprocess.Popen([*COMMAND, *map(str, words)], stdout=subprocess.PIPE, stderr=errors, text=True)
        process.errors = log.read_text
        processes.append(process)
        return process

    yield start
    for process in processes:
        end(process)
        process.stdout.close()


@pytest.fixture
def open_desktop(tmp_path, monkeypatch):
    """Starts a private "pulseaudio" or "pipewire". Commands in this process reach the one that was started last."""
    monkeypatch.chdir(tmp_path)
    with contextlib.ExitStack() as stack:

        def start(server):
            require_audio(*desktops.PACKAGES[server])
            desktop = stack.enter_context(desktops.Desktop(server, desktops.boomy()))
            for key, value in desktop.environment.items():
                monkeypatch.setenv(key, value)
            return desktop

        yield start


@pytest.fixture(params=desktops.SERVERS)
def desktop(request, open_desktop):
    return open_desktop(request.param)
