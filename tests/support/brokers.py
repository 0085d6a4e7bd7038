"""A real broker in a process of its own: the embedded one, or mosquitto if STREAMFLOW_BROKER says so."""

import contextlib
import getpass
import json
import os
import socket
import subprocess
import sys
import time
import uuid

import paho.mqtt.client as paho
from helpers import COMMAND
from system_packages import program, require

from streamflow.io.mqtt.broker import HOST, free_port

KIND = os.environ.get("STREAMFLOW_BROKER") or "embedded"
if KIND not in ("embedded", "mosquitto"):
    raise RuntimeError(f"STREAMFLOW_BROKER is '{KIND}'; it can be embedded or mosquitto")
MOSQUITTO = KIND == "mosquitto"

_EMBEDDED = """
import sys
from streamflow.io.mqtt.broker import embedded_broker
with embedded_broker(int(sys.argv[1])):
    sys.stdin.read()
"""
_GUARDED = """
import asyncio, logging, sys
from amqtt.broker import Broker
from pwdlib.hashers.argon2 import Argon2Hasher
logging.disable()
port, user, password = sys.argv[1:]
open("users", "w").write(f"{user}:{Argon2Hasher(1, 64, 1).hash(password)}")
async def serve():
    listener = {"type": "tcp", "bind": f"127.0.0.1:{port}", "ssl": True, "certfile": "cert.pem", "keyfile": "key.pem"}
    plugins = {"amqtt.plugins.authentication.FileAuthPlugin": {"password_file": "users"}}
    await Broker({"listeners": {"default": listener}, "plugins": plugins}).start()
    await asyncio.to_thread(sys.stdin.read)
asyncio.run(serve())
"""


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.01)
    return result


class Broker:
    """With `login`, a user and a password, it speaks TLS with the certificate `folder / "cert.pem"`.

    With `settings`, further lines for its configuration, it is always mosquitto.
    """

    def __init__(self, folder, login=None, settings=None):
        self.folder, self.login, self.port, self.process = folder, login, free_port(), None
        self.settings = settings
        self.is_mosquitto = MOSQUITTO or settings is not None
        if self.is_mosquitto:
            require("mosquitto")

    def url(self, topic):
        return f"mqtt{'s' * bool(self.login)}://{HOST}:{self.port}/{topic}"

    def _run(self, line):
        subprocess.run(line.split(), cwd=self.folder, check=True, capture_output=True)

    def make_certificate(self):
        require("openssl")
        key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem"
        self._run(f"openssl req -x509 {key} -out cert.pem -subj /CN={self.port} -addext subjectAltName=IP:{HOST}")

    def _command(self):
        if self.login:
            self.make_certificate()
        if not self.is_mosquitto:
            return [sys.executable, "-c", _GUARDED if self.login else _EMBEDDED, str(self.port), *(self.login or ())]
        lines = [f"listener {self.port} {HOST}", f"user {getpass.getuser()}", "max_queued_messages 100000"]
        lines += ["set_tcp_nodelay true"]
        if self.login:
            self._run(f"mosquitto_passwd -c -b users {' '.join(self.login)}")
            lines += ["certfile cert.pem", "keyfile key.pem", "password_file users"]
        lines += self.settings or []
        (self.folder / "broker.conf").write_text(
            "\n".join([*lines, f"allow_anonymous {str(not self.login).lower()}\n"])
        )
        return [program("mosquitto"), "-c", "broker.conf"]

    def _listens(self):
        assert self.process.poll() is None, "the broker did not start"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def __enter__(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(self._command(), cwd=self.folder, stdin=subprocess.PIPE, **quiet)
        wait_for(self._listens)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    @contextlib.contextmanager
    def client(self, *topics, name=""):
        """A plain paho client. What it receives on `topics` is in its `received`."""
        client, ready = paho.Client(paho.CallbackAPIVersion.VERSION2, name), []
        client.received = []
        client.on_message = lambda _, __, message: client.received.append(message)
        client.on_subscribe = lambda *_: ready.append(True)
        # On each connection, as one to the embedded broker is now and then dropped at its start.
        client.on_connect = lambda *_: topics and client.subscribe([(topic, 1) for topic in topics])
        client.connect(HOST, self.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        try:
            wait_for(lambda: client.is_connected() and (ready or not topics))
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def forget(self, session):
        with self.client(name=session):  # a clean session takes the place of the old one
            pass

    def publish(self, messages, qos=1, retain=False):
        """Pairs of a topic and a payload; a dict or a list goes as JSON."""
        with self.client() as client:
            for topic, payload in messages:
                text = json.dumps(payload) if isinstance(payload, dict | list) else payload
                sent = client.publish(topic, text, qos, retain)
            sent.wait_for_publish(60)
            client.publish("flush", b"", 1).wait_for_publish(60)


def new_topic():
    return f"t{uuid.uuid4().hex[:8]}"


@contextlib.contextmanager
def product(*words, **options):
    """The command as a process in the background."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *map(str, words)], **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def data_rows(path):
    """Of a CSV file that may still be growing."""
    return [line.split(",") for line in path.read_text().split("\n")[1:-1]] if path.exists() else []


def run_with(graph, *steps):
    """Run to the end. Each step is a condition on the source's figures, and what to do once it holds."""
    waiting, deadline = list(steps), time.monotonic() + 60

    def observer(run):
        figures = run.summary()["nodes"]["in"]
        assert time.monotonic() < deadline, figures
        if waiting and waiting[0][0](figures):
            action = waiting.pop(0)[1]
            action() if action else run.stop()

    with graph.start() as run:
        run.observe(observer)
        return run.complete()


def subscribed(figures):
    return figures["connections"]


def receive(broker, graph, messages, total=None):
    """The result once these messages, or `total` since the first checkpoint, have been through the graph."""

    def all_used(figures):
        return figures["messages"] >= (total or len(messages))

    return run_with(graph, (subscribed, lambda: broker.publish(messages)), (all_used, None))
