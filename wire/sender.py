"""The publishing end: numbers each message, and answers heartbeats and replay from its own thread."""

import secrets
import threading
import time
from collections.abc import Mapping
from typing import Protocol

import msgspec
import zmq

from tailedge.core.closing import Closable
from tailedge.errors import ConfigError, TailedgeError
from tailedge.wire.address import TcpAddress, is_loopback, parse_address
from tailedge.wire.counters import log
from tailedge.wire.messages import CHANNEL_OF, MAX_PAYLOAD, VERSION, Replay, State, wire_time
from tailedge.wire.security import load_keys
from tailedge.wire.settings import SecuritySettings

HEARTBEAT_SECONDS = 1.0
REDIAL_SECONDS = 0.5
"""A plain ZeroMQ listener tries to connect every 0.1 to 0.2 s, and then has to subscribe."""
_QUEUE = 1000
_BATCH = 250  # messages in one replay answer
_TURN_MS = 50
_NO_KEYS = SecuritySettings()
_MORE, _NOW = int(zmq.SNDMORE | zmq.NOBLOCK), int(zmq.NOBLOCK)


class History(Protocol):
    """What a channel can send again. It is read on the sender's thread."""

    def span(self) -> tuple[int, int]:
        """The oldest and newest seq held; (1, 0) for none."""

    def read(self, first: int, count: int) -> list[tuple[str, bytes]]:
        """Topic and body of up to `count` messages from `first` on; none if `first` is no longer held."""


class Sender(Closable):
    """Binds `address`, and a side socket for replay whose port every message announces.

    Parameters
    ----------
    channels
        Numbering goes on from each history's newest seq. Put a message in its history before sending it.
    about
        Fields for every message, such as `simulated`.
    queue
        How many messages may wait for each listener.
    hold_back
        Make `try_send` refuse while a listener's queue is full. By default that listener misses the message.
    state
        What heartbeats say until `announce` is called. A publisher of prices has none.
    """

    def __init__(
        self,
        address: str,
        channels: Mapping[str, History],
        *,
        stream: str | None = None,
        security: SecuritySettings = _NO_KEYS,
        replay_port: int | None = None,
        about: Mapping[str, bool] | None = None,
        queue: int = _QUEUE,
        hold_back: bool = False,
        state: State | None = None,
    ) -> None:
        place, self._keys = parse_address(address), load_keys(security)
        if not (is_loopback(place.host) or self._keys or security.allow_insecure):
            raise ConfigError(
                f"{address} can be reached from other machines, and there is no key. Run `tailedge keys` and "
                "set live.security.key, or bind 127.0.0.1, or set live.security.allow_insecure to true."
            )
        self.stream = stream or secrets.token_hex(6)
        self.ended = False
        """Set this when nothing more will be sent, and heartbeats will say so."""
        self.listeners = 0
        """Subscriptions that cover the `bars` topic."""
        self.last_request: tuple[float, Replay] | None = None
        """When a listener last asked for something new, by the monotonic clock, and for what."""
        self._histories = dict(channels)
        self._newest = {name: history.span()[1] for name, history in channels.items()}
        self._queue, self._hold_back, self._state = queue, hold_back, state
        self._target: bytes | None = None  # The body of the newest `positions`.
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._gate = self._open_gate() if self._keys else None
        try:
            self._pub, port = self._bind(zmq.XPUB, place)
            self._router, side = self._bind(zmq.ROUTER, place._replace(port=replay_port or 0))
        except BaseException:
            self._context.destroy()
            raise
        self._bound_at = time.monotonic()
        self.address = str(place._replace(port=port))
        envelope = {"v": VERSION, "stream": self.stream, "replay": side, **(about or {})}
        self._prefix = msgspec.json.encode(envelope)[:-1]
        self._thread = threading.Thread(target=self._serve, name="tailedge-sender", daemon=True)
        self._thread.start()

    def admit_waiting(self) -> None:
        """Let in the listeners that were dialling before the bind. A plain one cannot ask for a replay."""
        time.sleep(max(self._bound_at + REDIAL_SECONDS - time.monotonic(), 0))

    def announce(self, state: State) -> None:
        """Listeners hear of a change before any message that is sent after it."""
        if state != self._state:
            with self._lock:
                self._state = state
                self._beat()

    def send(self, topic: str, body: bytes) -> None:
        """Publish a JSON object, given without `v`, `stream` and `seq`. Never blocks."""
        with self._lock:
            if not self._hold_back:
                self._put(topic, body)
                return
            self._pub.set(zmq.XPUB_NODROP, 0)
            try:
                self._put(topic, body)
            finally:
                self._pub.set(zmq.XPUB_NODROP, 1)

    def try_send(self, topic: str, body: bytes) -> bool:
        with self._lock:
            try:
                self._put(topic, body)
            except zmq.Again:
                return False
        return True

    def close(self) -> None:
        if not self._stop.is_set():
            self._stop.set()
            self._thread.join()
            with self._lock:
                self._state = self._state and "stopped"
                self._beat()
                self._pub.close(linger=1000)
                self._context.destroy()

    def _put(self, topic: str, body: bytes) -> None:
        channel = CHANNEL_OF[topic]
        seq = self._newest[channel] + 1
        payload = self._wrap(seq, body)
        self._pub.send(topic.encode(), _MORE)
        self._pub.send(payload, _NOW)
        self._newest[channel] = seq
        if topic == "positions":
            self._target = body

    def _wrap(self, seq: int, body: bytes) -> bytes:
        return b'%b,"seq":%d,%b' % (self._prefix, seq, body[1:])

    def _open_gate(self) -> zmq.Socket[bytes]:
        """Where ZeroMQ asks about each client. Unless it is there before the bind, all are let in.

        pyzmq's own authenticator needs asyncio, and Windows' default event loop cannot run it.
        """
        gate = self._context.socket(zmq.REP)
        gate.linger = 0
        gate.bind("inproc://zeromq.zap.01")
        return gate

    def _bind(self, kind: int, place: TcpAddress) -> tuple[zmq.Socket[bytes], int]:
        socket = self._context.socket(kind)
        socket.linger, socket.maxmsgsize, socket.tcp_keepalive, socket.ipv6 = 0, 4096, 1, ":" in place.host
        socket.sndhwm = self._queue if kind == zmq.XPUB else 8
        if kind == zmq.XPUB:
            socket.set(zmq.XPUB_VERBOSER, 1)
            socket.set(zmq.XPUB_NODROP, int(self._hold_back))
        if self._keys:
            self._keys.serve(socket)
        try:
            socket.bind(str(place))
        except zmq.ZMQError as error:
            if error.errno == zmq.EADDRINUSE:
                raise TailedgeError(
                    f"{place} is in use. Stop what holds it, or choose another port."
                ) from None
            raise ConfigError(
                f"Cannot bind {place}: {zmq.strerror(error.errno or 0)}. Use a numeric address of this "
                "machine, such as 127.0.0.1, and a port above 1023."
            ) from None
        return socket, int(socket.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def _serve(self) -> None:
        next_beat, told_end, poller = 0.0, False, zmq.Poller()
        for socket in filter(None, (self._router, self._gate)):
            poller.register(socket, zmq.POLLIN)
        while not self._stop.is_set():
            for socket, _ in poller.poll(_TURN_MS):
                if self._keys and socket is self._gate:
                    socket.send_multipart(self._keys.judge(socket.recv_multipart()))
                else:
                    self._answer(socket.recv_multipart())
            with self._lock:
                # A newcomer is told at once where the stream stands, which is what makes joining lossless.
                joined = self._new_subscriptions()
                if joined or time.monotonic() >= next_beat or self.ended != told_end:
                    next_beat, told_end = time.monotonic() + HEARTBEAT_SECONDS, self.ended
                    self._beat()
                if any(b"positions".startswith(prefix) for prefix in joined):
                    self._resend_target()

    def _new_subscriptions(self) -> list[bytes]:
        joined = []
        for _ in range(_QUEUE):
            if not self._pub.poll(0):
                break
            note = self._pub.recv()
            if note[:1] == b"\1":
                joined.append(note[1:])
            if note[:1] in (b"\0", b"\1") and b"bars".startswith(note[1:]):
                self.listeners = max(0, self.listeners + (1 if note[0] else -1))
        return joined

    def _resend_target(self) -> None:
        """For a newcomer that cannot ask for a replay. ZeroMQ gives it to the other listeners too."""
        if self._target is not None:
            payload = self._wrap(self._newest["positions"], b'{"resent":true,' + self._target[1:])
            self._pub.send_multipart([b"positions", payload], _NOW)

    def _beat(self) -> None:
        about = {"time": wire_time(time.time_ns())} | ({"state": self._state} if self._state else {})
        for channel, seq in self._newest.items():
            body = msgspec.json.encode({"channel": channel, "ended": self.ended, **about})
            try:
                self._pub.send_multipart([b"heartbeat", self._wrap(seq, body)], _NOW)
            except zmq.Again:
                return

    def _answer(self, frames: list[bytes]) -> None:
        try:
            request = msgspec.json.decode(frames[-1], type=Replay)
        except (ValueError, RecursionError):
            reason = 'Ask as {"v":1,"stream":"...","channel":"market","seq":1,"count":100}.'
            self._router.send_multipart([*frames[:-1], msgspec.json.encode({"v": VERSION, "error": reason})])
            return
        first = request.seq
        held: list[bytes] = []
        if request.stream == self.stream and request.channel in self._histories:
            if self.last_request is None or self.last_request[1] != request:
                self.last_request = time.monotonic(), request
            try:
                first, held = self._recall(request)
            except Exception:
                # The listener will ask again, and heartbeats must go on meanwhile.
                log.exception("Could not read %s messages for replay", request.channel)
                return
        header = Replay(1, self.stream, request.channel, first, len(held) // 2, wire_time(time.time_ns()))
        self._router.send_multipart([*frames[:-1], msgspec.json.encode(header), *held])

    def _recall(self, request: Replay) -> tuple[int, list[bytes]]:
        history = self._histories[request.channel]
        first = max(request.seq, history.span()[0])
        count = min(request.count, _BATCH, self._newest[request.channel] - first + 1)
        frames: list[bytes] = []
        size = 0
        for seq, (topic, body) in enumerate(history.read(first, count) if count > 0 else (), first):
            frames += [topic.encode(), self._wrap(seq, body)]
            if (size := size + len(body)) > MAX_PAYLOAD:
                break
        return first, frames
