"""A broker inside this process, on the loopback interface, for demonstrations and tests.

It is amqtt, which queues nothing for a client that is away, and resends only part of what was in flight.
Real work wants a real broker.
"""

import asyncio
import contextlib
import logging
import socket
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Future

from streamflow.errors import RunError, missing_extra

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def embedded_broker(port: int = 0) -> Iterator[int]:
    """Yields the port, once the broker listens on it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            from amqtt.broker import Broker
    except ImportError:
        raise missing_extra("the embedded broker", "broker") from None
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    port = port or free_port()
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    started: Future[None] = Future()
    over: Future[None] = Future()

    async def serve() -> None:
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # it complains of every client that leaves
        try:
            broker = Broker(config)
            await broker.start()
        except Exception as error:
            started.set_exception(RunError(f"cannot start a broker on port {port}: {error}"))
            return
        started.set_result(None)
        await asyncio.wrap_future(over)
        with contextlib.suppress(Exception):
            await asyncio.wait_for(broker.shutdown(), 2)

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="broker", daemon=True)
    thread.start()
    try:
        started.result()
        yield port
    finally:
        over.set_result(None)
        thread.join(5)
