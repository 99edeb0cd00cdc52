"""The read-only status server: the page, `/status.json`, `/health` and `/metrics`."""

import base64
import hmac
import os
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

import msgspec
from prometheus_client import generate_latest
from pydantic import SecretStr

from tailedge.errors import ConfigError, TailedgeError
from tailedge.signals.live.observer import log
from tailedge.signals.live.operate._dashboard import Dashboard
from tailedge.signals.live.operate._metrics import Metrics
from tailedge.wire.address import is_loopback, parse_address

TOKEN_VARIABLE = "TAILEDGE_STATUS_TOKEN"
_SHORTEST_TOKEN = 16
_MOST_CLIENTS = 64
_FRESH_SECONDS = 0.25
_TEXT = "text/plain; charset=utf-8"
_FILES = {
    "/": ("status.html", "text/html; charset=utf-8"),
    "/status.css": ("status.css", "text/css; charset=utf-8"),
    "/status.js": ("status.js", "text/javascript; charset=utf-8"),
}
_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"
_encode = msgspec.json.Encoder(enc_hook=str).encode  # A notice is a subclass of str, which msgspec refuses.


class StatusServer(socketserver.ThreadingTCPServer):
    """A thread for each client, so a stalled one holds up nobody. None of them waits on the engine."""

    daemon_threads, block_on_close, request_queue_size = True, False, _MOST_CLIENTS
    # On Windows this option would let a second service take the same port.
    allow_reuse_address = os.name == "posix"

    def __init__(self, address: str, token: SecretStr | None, dashboard: Dashboard) -> None:
        host, port = parse_address(address)
        self.dashboard, self.token = dashboard, _read_token(address, token, is_loopback(host))
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._slots, self._lock = threading.Semaphore(_MOST_CLIENTS), threading.Lock()
        self._rendered: dict[str, tuple[float, bytes]] = {}
        try:
            super().__init__(("" if host == "*" else host, port), _Handler)
        except OSError as error:
            raise TailedgeError(
                f"Cannot serve the status page on {address}: {error.strerror}. Change live.status."
            ) from None
        self.url = f"http://{address.rpartition(':')[0]}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.1,), name="tailedge-status", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def rendered(self, path: str, render: Callable[[Dashboard], bytes]) -> bytes:
        """Rendering competes with the engine for the interpreter, so many clients share one result."""
        with self._lock:
            at, body = self._rendered.get(path, (float("-inf"), b""))
            if time.monotonic() - at > _FRESH_SECONDS:
                at, body = self._rendered[path] = time.monotonic(), render(self.dashboard)
            return body

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # That is a client that has left.
            log.exception("The status server could not answer a request")


class _Handler(BaseHTTPRequestHandler):
    server: StatusServer
    timeout = 5
    server_version, sys_version = "tailedge", ""

    def do_GET(self) -> None:
        token = self.server.token
        if token is None and not _names_this_machine(self.headers.get("Host", "localhost")):
            # Otherwise a web page could point a name of its own at 127.0.0.1, and read the answers.
            self._send(403, _TEXT, b"Use 127.0.0.1 or localhost, or set live.status_token for other names.\n")
        elif token is not None and not hmac.compare_digest(
            _offered(self.headers.get("Authorization", "")), token
        ):
            self._send(401, _TEXT, b"Give the token as a bearer token, or as the password of any user.\n")
        else:
            self._send(*self._answer(self.path.partition("?")[0]))

    do_HEAD = do_GET  # noqa: N815

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks every second, which would bury the service's own log."""

    def _answer(self, path: str) -> tuple[int, str, bytes]:
        if path == "/health":
            faults = self.server.dashboard.faults()
            body = {"status": "unwell" if faults else "ok", "reasons": faults}
            return 503 if faults else 200, "application/json", _encode(body) + b"\n"
        if path == "/metrics":
            shown = self.server.rendered(path, lambda dashboard: generate_latest(Metrics(dashboard)))
            return 200, "text/plain; version=0.0.4; charset=utf-8", shown
        if path == "/status.json":
            shown = self.server.rendered(path, lambda dashboard: _encode(dashboard.to_json()))
            return 200, "application/json", shown
        if path in _FILES:
            name, kind = _FILES[path]
            return 200, kind, files(__package__).joinpath(name).read_bytes()
        return 404, _TEXT, b"There are /, /status.json, /health and /metrics.\n"

    def _send(self, code: int, kind: str, body: bytes) -> None:
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Content-Security-Policy", _POLICY)
        if code == 401:
            self.send_header("WWW-Authenticate", 'Basic realm="tailedge", charset="UTF-8"')
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _read_token(address: str, setting: SecretStr | None, loopback: bool) -> bytes | None:
    token = (setting.get_secret_value() if setting else os.environ.get(TOKEN_VARIABLE, "")).strip()
    if token and not token.strip("*"):
        raise ConfigError("live.status_token is only asterisks, as in a saved config. Put the token back.")
    if not loopback and len(token) < _SHORTEST_TOKEN:
        raise ConfigError(
            f"live.status is {address}, which other machines can reach. Set live.status_token or "
            f"{TOKEN_VARIABLE} to a token of at least {_SHORTEST_TOKEN} characters, or use 127.0.0.1."
        )
    return token.encode() or None


def _offered(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
        if scheme.lower() == "bearer":
            return value.strip().encode("latin-1")
    return b""


def _names_this_machine(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
