"""A connection to a broker that is kept up from a thread of its own, whatever happens to the broker."""

import asyncio
import contextlib
import random
import threading
import warnings
from collections import deque
from collections.abc import Callable

import aiomqtt

from streamflow.errors import RunError, StreamflowWarning
from streamflow.io.mqtt.attempt import TIMEOUT_S, Access, Attempt, Session, lacks_version
from streamflow.io.mqtt.refusals import SESSION_TAKEN_OVER, refusal
from streamflow.io.mqtt.wire import Delivery

MAX_QUEUED_BYTES = 64 << 20
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 5.0
_BRIEF_S = 2 * _LONGEST_PAUSE_S  # a rival with our client id comes back, and evicts us, within its longest pause
_EVICTIONS_TO_TELL = 3  # in a row: fewer may be a bad line


def report(message: str) -> None:
    """A warning that is shown every time, and that Python does not remember for as long as the run lasts."""
    warnings.warn_explicit(message, StreamflowWarning, __file__, 0)


class Connection:
    """Connects, runs `_serve` until the connection is lost, and connects again after a growing pause.

    A refusal (of the password, a certificate or a topic) ends the run if it comes before the first success.
    """

    def __init__(self, access: Access, session: Session) -> None:
        self.access, self._session = access, session
        self._broker = f"the broker at {access.address.broker}"
        self.connected, self.connections = False, 0
        self.protocol: int | None = None
        """Of the last connection that the broker accepted."""
        self.evictions = self._evictions_in_a_row = 0
        self._closing = False
        self._outage_reported = ""
        self._notes: deque[str] = deque(maxlen=100)
        self._failure: BaseException | None = None
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._keep_connected())
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def check(self) -> None:
        """Pass on, in the caller's thread, what the connection has to say."""
        while self._notes:
            report(self._notes.popleft())
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._closing = True
        self._call(self._task.cancel)
        self._thread.join(TIMEOUT_S)

    def _call(self, function: Callable[..., object], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(function, *arguments)

    def _run(self) -> None:
        self._loop.set_exception_handler(lambda *_: None)  # aiomqtt leaves errors on futures that nothing awaits
        with asyncio.Runner(loop_factory=lambda: self._loop):
            try:
                self._loop.run_until_complete(self._task)
            except asyncio.CancelledError:
                self._loop.run_until_complete(self._leave())
            except Exception as error:
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error

    async def _keep_connected(self) -> None:
        pause = _FIRST_PAUSE_S
        while not self._closing:
            began = self._loop.time()
            attempt, error = await self._connect_and_serve(self.access.protocol or 5)
            if not self.access.protocol and self._may_lack_version_5(attempt, error):
                attempt, error = await self._connect_and_serve(3)
            lasted = self._loop.time() - began
            if not self._closing:
                self._count_eviction(attempt, lasted)
                self._lost(attempt, error)
            if lasted > _LONGEST_PAUSE_S:
                pause = _FIRST_PAUSE_S
            await asyncio.sleep(pause * random.uniform(0.5, 1))  # so that many clients do not all return at once
            pause = min(1.5 * pause, _LONGEST_PAUSE_S)
        raise asyncio.CancelledError

    async def _connect_and_serve(self, protocol: int) -> tuple[Attempt, aiomqtt.MqttError]:
        """Returns when the connection has failed or is lost."""
        self._attempt = attempt = Attempt(self.access, self._session, protocol, self._receive)
        in_doubt = protocol == 5 and self.protocol != 5
        question = asyncio.create_task(attempt.ask_version_if_unanswered()) if in_doubt else None
        try:
            async with attempt.client:
                self.protocol = protocol
                await self._serve_until_lost(attempt)
        except aiomqtt.MqttError as error:
            return attempt, error
        finally:
            self.connected = False
            attempt.close()
            if question:
                question.cancel()
        return attempt, aiomqtt.MqttError("it hung up")

    async def _serve_until_lost(self, attempt: Attempt) -> None:
        # Nothing is ever put in `messages`: it is aiomqtt's one way to wait for the loss of a connection.
        tasks = [asyncio.ensure_future(job) for job in (self._serve(attempt), anext(attempt.client.messages))]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    def _may_lack_version_5(self, attempt: Attempt, error: aiomqtt.MqttError) -> bool:
        """An older broker should say so. Some hang up instead, keep silent or give another reason."""
        if not attempt.reached or attempt.accepted or attempt.wire.tls_error or self._closing:
            return False
        return lacks_version(error) or self.protocol != 5

    def _established(self) -> None:
        if self._outage_reported:
            self._notes.append(f"connected to {self._broker}")
        self.connected, self.connections, self._outage_reported = True, self.connections + 1, ""

    def _count_eviction(self, attempt: Attempt, lasted_s: float) -> None:
        """A broker drops a client when another comes with its id. Not every broker says that this was why."""
        if attempt.farewell is not None and attempt.farewell == SESSION_TAKEN_OVER:
            self._evictions_in_a_row = max(self._evictions_in_a_row + 1, _EVICTIONS_TO_TELL)
        elif self._session.persistent and attempt.accepted and attempt.farewell is None and lasted_s < _BRIEF_S:
            self._evictions_in_a_row += 1
        else:
            self._evictions_in_a_row = 0

    def _lost(self, attempt: Attempt, error: aiomqtt.MqttError) -> None:
        refused = refusal(error, attempt.wire.tls_error or error.__context__, self._broker, self.access.credentials)
        if refused and not self.connections:
            raise RunError(refused) from None
        if self._evictions_in_a_row >= _EVICTIONS_TO_TELL:
            self._tell_of_rival()
        elif not self._outage_reported or (refused and refused != self._outage_reported):
            why = f" ({attempt.farewell})" if attempt.farewell is not None else ""
            what = f"lost {self._broker}{why}" if attempt.accepted else f"cannot reach {self._broker} ({error})"
            self._outage_reported = refused or what
            self._notes.append(f"{self._outage_reported}; trying again until it answers")

    def _tell_of_rival(self) -> None:
        self.evictions += 1
        if self._evictions_in_a_row == _EVICTIONS_TO_TELL or str(self.evictions).rstrip("0") == "1":
            self._notes.append(
                f"{self._broker} keeps dropping this connection: another run seems to use the same client id "
                f"({self._session.client_id}), as one from a copied checkpoint does. "
                "Each then gets only some of the messages. Stop one, or give it a 'client_id' of its own"
            )

    def _receive(self, deliveries: list[Delivery]) -> None:
        """Called with the messages that have come."""

    async def _serve(self, attempt: Attempt) -> None:
        """Called once connected, and cancelled if the connection is lost."""
        raise NotImplementedError

    async def _leave(self) -> None:
        """Called after the last connection has been closed."""
