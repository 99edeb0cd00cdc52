"""A listener's sockets: the subscription and the side socket for replay, each dialled again if it goes mute.

ZeroMQ's own heartbeat option would be shorter, but it aborts the process when a listener's queue is full.
"""

import time
from uuid import uuid4

import zmq
from zmq.utils.monitor import recv_monitor_message

from tailedge.errors import ConfigError
from tailedge.wire.address import parse_address
from tailedge.wire.counters import Counters, log
from tailedge.wire.messages import MAX_PAYLOAD
from tailedge.wire.security import Keys

# A plain publisher drops whatever we do not take at once, so only it gets the long queue.
_LONG_QUEUE, _SHORT_QUEUE = 200_000, 1000
_CUT_OFF = 16 * MAX_PAYLOAD
_REDIAL_SECONDS = 1.0
_MUTE_SECONDS = 3.0
_OVERLAP_SECONDS = 1.0  # For a new connection's subscriptions to reach the publisher.
_LONGEST_QUIET, _LONGEST_ANSWER = 300.0, 24.0  # seconds
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_REFUSALS |= zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_WATCHED = _REFUSALS | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_POLLIN = int(zmq.POLLIN)


class _Subscription:
    """One SUB socket, and what ZeroMQ reports of its connection. Times are monotonic seconds."""

    def __init__(self, socket: zmq.Socket[bytes], address: str, topics: list[str]) -> None:
        self.socket, self.timeout = socket, -1
        self.connected = self.cut_off = self.offers_replay = False
        self.dialled_at = self.changed_at = time.monotonic()
        """ZeroMQ's own attempts and the handshake move `changed_at`."""
        self.dropped_at: float | None = None
        """When it lost a connection that ZeroMQ is not making again."""
        socket.monitor(endpoint := f"inproc://monitor-{uuid4()}", _WATCHED)
        # ZeroMQ's own thread blocks on a full monitor queue, so this one must outlast any pause in reading.
        self._monitor = socket.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 1_000_000
        self._monitor.connect(endpoint)
        for topic in topics:
            socket.subscribe(topic)
        socket.connect(address)

    def update(self, now: float) -> int:
        """Take in what has happened, and return how many handshakes were refused."""
        refusals = 0
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connected, self.changed_at = True, now
            elif event == zmq.EVENT_DISCONNECTED:
                self.dropped_at, self.cut_off, self.connected = now, self.connected, False
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self.dropped_at, self.changed_at = None, now
            else:
                refusals += 1
        return refusals

    def close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close()
        self.socket.close()


class Link:
    """A quiet subscription gets a spare beside it, which takes over once it is through.

    The two overlap, so nothing is lost if the publisher is a plain one that merely had nothing to say.
    """

    def __init__(self, address: str, topics: list[str], keys: Keys | None, counters: Counters) -> None:
        self.place = parse_address(address).to_connect()
        self._topics, self._keys, self._counters = topics, keys, counters
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._spare: _Subscription | None = None
        self._quiet_since: float | None = None
        self._quiet_limit = self._answer_limit = _MUTE_SECONDS
        self._mute = False
        self._side: zmq.Socket[bytes] | None = None
        self._side_port: int | None = None
        self._unanswered_since: float | None = None
        self._refusals = 0
        try:
            self._sub = self._subscribe()
        except zmq.ZMQError as error:
            self.close()
            raise ConfigError(f"Cannot connect to {address}: {error}. Check the host and the port.") from None

    @property
    def connected(self) -> bool:
        return self._sub.connected and not self._mute

    @property
    def readable(self) -> bool:
        return bool(self._sub.socket.get(zmq.EVENTS) & _POLLIN)  # type: ignore[operator]

    def read(self, seconds: float) -> list[bytes] | None:
        """The next message of the subscription."""
        sub, milliseconds = self._sub, -int(-seconds * 1000 // 1) if seconds > 0 else 0
        if milliseconds != sub.timeout:
            sub.timeout = milliseconds
            sub.socket.set(zmq.RCVTIMEO, milliseconds)
        try:
            # A Frame knows whether more follow, which spares pyzmq's slow option look-up after each one.
            frame = sub.socket.recv(copy=False)
        except zmq.Again:
            return None
        frames = [frame.bytes]
        while frame.more:
            frame = sub.socket.recv(copy=False)
            frames.append(frame.bytes)
        sub.connected, self._mute, self._quiet_since = True, False, None
        if self._spare:
            self._drop_spare()
        return frames

    def expect_replay(self, offered: bool) -> None:
        if offered != self._sub.offers_replay:
            self._sub.offers_replay = offered
            self._sub.socket.rcvhwm = _SHORT_QUEUE if offered else _LONG_QUEUE

    def ask(self, port: int, request: bytes) -> None:
        now, since = time.monotonic(), self._unanswered_since
        if since is not None and now - since > self._answer_limit:
            # Longer each time, or a large answer on a slow link would never get through.
            self._answer_limit = min(2 * self._answer_limit, _LONGEST_ANSWER)
            self.hang_up()
        if self._side is None or port != self._side_port:
            self.hang_up()
            self._side, self._side_port = self._socket(zmq.DEALER, 8), port
            self._side.connect(str(self.place._replace(port=port)))
        self._unanswered_since = self._unanswered_since or now
        if self._side.poll(0, zmq.POLLOUT):
            self._side.send(request, zmq.NOBLOCK)

    def answer(self, seconds: float) -> list[bytes] | None:
        if self._side is not None and self._side.poll(round(max(seconds, 0) * 1000 + 0.49)):
            self._unanswered_since, self._answer_limit = None, _MUTE_SECONDS
            return self._side.recv_multipart()
        return None

    def hang_up(self) -> None:
        if self._side is not None:
            self._side.close()
            self._side = self._unanswered_since = None

    def tend(self) -> None:
        """Follow the connection's state. Call it only when the queue is empty, since a redial clears that.

        ZeroMQ reconnects by itself, except after a refused key or a message over the size limit.
        """
        sub, now = self._sub, time.monotonic()
        self._count_refusals(sub.update(now))
        if self._quiet_since is None:
            self._quiet_since, self._quiet_limit = now, _MUTE_SECONDS
        if sub.dropped_at is not None and now - sub.dropped_at > _REDIAL_SECONDS:
            if sub.cut_off:
                self._counters.drop(
                    "oversized", f"{self.place} was cut off for a message that is far too large"
                )
            self._drop_spare()
            self._replace(self._subscribe())
        elif self._spare:
            self._try_spare(self._spare, now)
        elif now - max(self._quiet_since, sub.changed_at) > self._quiet_limit:
            self._spare = self._subscribe()
            if sub.offers_replay:  # Such a publisher beats every second.
                self._note_mute()

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _try_spare(self, spare: _Subscription, now: float) -> None:
        spare.update(now)
        if spare.socket.poll(0) or (spare.connected and now - spare.changed_at > _OVERLAP_SECONDS):
            if not self._sub.socket.poll(0):
                # An idle publisher frees old connections only when it next sends, so a night must make few.
                self._quiet_limit = min(2 * self._quiet_limit, _LONGEST_QUIET)
                self._spare = None
                self._replace(spare)
        elif not spare.connected and now - spare.dialled_at > _MUTE_SECONDS:
            self._note_mute()
            spare.close()
            self._spare = self._subscribe()

    def _note_mute(self) -> None:
        if self.connected:
            log.warning("%s has gone mute. Dialling again.", self.place, extra={"event": "mute"})
            self._counters.counts["redials"] += 1
            self.hang_up()  # Whatever stopped one connection has probably stopped the other.
        self._mute, self._quiet_limit = True, _MUTE_SECONDS

    def _replace(self, subscription: _Subscription) -> None:
        self._sub.close()
        self._sub, self._mute = subscription, False

    def _drop_spare(self) -> None:
        if self._spare:
            self._spare.close()
            self._spare = None

    def _count_refusals(self, count: int) -> None:
        before = self._refusals
        self._refusals = 0 if self._sub.connected else before + count
        if before < 2 <= self._refusals:  # One may be a publisher that stopped in mid-handshake.
            log.warning(
                "%s refuses the connection. Both ends need keys that know each other, or none. "
                "A tunnel with no publisher behind it looks the same.",
                self.place,
            )

    def _subscribe(self) -> _Subscription:
        return _Subscription(self._socket(zmq.SUB, _LONG_QUEUE), str(self.place), self._topics)

    def _socket(self, kind: int, queue: int) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        socket.linger, socket.rcvhwm, socket.maxmsgsize = 0, queue, _CUT_OFF
        socket.ipv6 = ":" in self.place.host
        # A plain publisher's first messages are lost until we are connected, so we knock often.
        socket.reconnect_ivl = 25
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 5
        if self._keys:
            self._keys.dial(socket)
        return socket
