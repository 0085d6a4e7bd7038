"""The monitor's HTTP side. Each connection has a thread, which only ever reads what the run has put aside."""

import json
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from streamflow.errors import InputError
from streamflow.views.access import DEFAULT_PORT, Access

MAX_CONNECTIONS, MAX_BODY_BYTES, PATIENCE_S = 32, 4096, 10
JSON = "application/json"
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}

Routes = Mapping[str, tuple[str, Callable[[], bytes]]]  # path: content type, and what makes the body


class Server(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close, request_queue_size = True, False, MAX_CONNECTIONS
    allow_reuse_address = sys.platform != "win32"  # where it would allow two servers on one port

    def __init__(self, access: Access, page: bytes) -> None:
        """Takes the port. Requests wait until `serve`."""
        self.access, self._places = access, threading.BoundedSemaphore(MAX_CONNECTIONS)
        self.routes: Routes = {"/": ("text/html; charset=utf-8", lambda: page)}
        self.address_family = socket.AF_INET6 if ":" in access.host else socket.AF_INET
        for port in (DEFAULT_PORT, 0) if access.port is None else (access.port,):
            try:
                super().__init__((access.host, port), _Handler)
                return
            except (OSError, TypeError) as error:
                reason = getattr(error, "strerror", None) or error
        raise InputError(f"the monitor cannot listen on {access.host}, port {port}: {reason}")

    @property
    def url(self) -> str:
        host = socket.gethostname() if self.access.host in ("0.0.0.0", "::") else self.access.host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/"

    def serve(self, routes: Routes, command: Callable[[Any], None]) -> None:
        """Answer in the background, until `shutdown`."""
        self.routes, self.command = {**self.routes, **routes}, command
        threading.Thread(target=self.serve_forever, args=(0.1,), name="streamflow-monitor", daemon=True).start()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may leave at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = PATIENCE_S

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def version_string(self) -> str:
        return "streamflow"

    def _answer(self, status: HTTPStatus, body: bytes | str, kind: str = "text/plain; charset=utf-8") -> None:
        content = f"{body}\n".encode(errors="replace") if isinstance(body, str) else body
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(content))}.items():
            self.send_header(name, value)
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        self.end_headers()
        self.wfile.write(content)

    def _admitted(self, needs_token: bool) -> bool:
        access, host, origin = self.server.access, self.headers.get("Host", ""), self.headers.get("Origin")
        if not access.knows_host(host):
            self._answer(HTTPStatus.FORBIDDEN, "unknown Host: use the address that the monitor printed")
        elif origin not in (None, f"http://{host}", f"https://{host}"):
            self._answer(HTTPStatus.FORBIDDEN, "requests from other sites are refused")
        elif needs_token and not access.accepts(self.headers.get("Authorization", "")):
            self._answer(HTTPStatus.UNAUTHORIZED, "send the token as 'Authorization: Bearer TOKEN'")
        else:
            return True
        return False

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self._admitted(needs_token=path != "/"):  # the page holds nothing of the run, and asks for the token
            return
        if path in self.server.routes:
            kind, make = self.server.routes[path]
            self._answer(HTTPStatus.OK, make(), kind)
        else:
            self._answer(HTTPStatus.NOT_FOUND, "not found")

    def do_POST(self) -> None:
        if not self._admitted(needs_token=True):
            return
        length = self.headers.get("Content-Length", "")
        if self.path != "/command":
            self._answer(HTTPStatus.NOT_FOUND, "not found")
        elif self.headers.get_content_type() != JSON:  # which no form on another site can send
            self._answer(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"a command must be sent as {JSON}")
        elif not length.isdecimal() or len(length) > 9 or int(length) > MAX_BODY_BYTES:
            self._answer(HTTPStatus.BAD_REQUEST, f"a command needs a Content-Length of at most {MAX_BODY_BYTES}")
        else:
            try:
                self.server.command(json.loads(self.rfile.read(int(length))))
            except (ValueError, RecursionError) as error:
                self._answer(HTTPStatus.BAD_REQUEST, str(error))
            else:
                self._answer(HTTPStatus.ACCEPTED, "it will be done before the next block")
