import contextlib
import os
import subprocess

import desktops
import pytest
from helpers import COMMAND
from rooms import Room, Server, end
from system_packages import require_audio


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    require_audio("jackd2")
    server, folder = Server(f"streamflow-test-{os.getpid()}"), tmp_path_factory.mktemp("rooms")
    server.start()
    server.rooms = {}
    try:
        server.rooms["room"] = Room(server, folder)
        server.rooms["hall"] = Room(server, folder, "hall", 2, 2)
        server.rooms["line"] = Room(server, folder, "line", 0, 2, tone_hz=440)
        yield server
    finally:
        for room in server.rooms.values():
            room.close()
        server.stop()


@pytest.fixture
def room(shared_server, monkeypatch, tmp_path):
    """The mono device "room". Beside it are "hall", with two of each side, and the input "line"."""
    for key, value in shared_server.environment.items():
        monkeypatch.setenv(key, value)
    monkeypatch.chdir(tmp_path)
    shared_server.rooms["room"].change(delay=0, gain=1.0, plain=False, forget=True)
    return shared_server.rooms["room"]


@pytest.fixture
def own_server(monkeypatch, tmp_path):
    """One that a test may kill."""
    require_audio("jackd2")
    server = Server(f"streamflow-test-{os.getpid()}-doomed")
    for key, value in server.environment.items():
        monkeypatch.setenv(key, value)
    monkeypatch.chdir(tmp_path)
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
