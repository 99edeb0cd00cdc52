"""Delivers alerts, each receiver from a thread and a bounded queue of its own.

Services refuse with codes that change, and one code can mean a throttle or a bad request. So no refusal is
taken as final: the alert steps aside for newer ones, and is tried again until it is too old.
"""

import json
import os
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from tailedge.errors import ConfigError
from tailedge.signals.live.observer import log
from tailedge.signals.live.operate._alerts import Alert, build_request
from tailedge.signals.live.operate.settings import AlertSettings, WebhookSettings, is_web_address

if TYPE_CHECKING:
    import requests

_QUEUE = 200
# Chat services throttle a robot that posts more often. Signals that come meanwhile share the next post.
_PACE_SECONDS = {"json": 0.2, "slack": 1.0, "feishu": 1.0, "dingtalk": 3.1}
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 1.0, 60.0
_LIFETIME_SECONDS = 3600.0  # DingTalk's throttle lasts ten minutes.
_GOODBYE_SECONDS = 2.0


class _Refusal(NamedTuple):
    problem: str
    retry_after: float = 0.0
    unanswered: bool = False
    """The post may have arrived, so each repeat may show the alert once more."""


@dataclass
class _Delivery:
    alert: Alert
    expires: float
    problem: str = ""
    timeouts: int = 0


class Webhooks:
    def __init__(self, settings: AlertSettings) -> None:
        urls = [_url(hook, number) for number, hook in enumerate(settings.webhooks, 1)]
        self._hooks = [_Webhook(index, url, settings) for index, url in enumerate(urls)]

    def __bool__(self) -> bool:
        return bool(self._hooks)

    @property
    def counts(self) -> dict[str, int]:
        return {
            name: sum(hook.counts[name] for hook in self._hooks) for name in ("sent", "failed", "dropped")
        }

    def send(self, alert: Alert) -> None:
        """Never blocks."""
        for hook in self._hooks:
            hook.put(alert)

    def close(self) -> None:
        """Give the last alerts a moment to go out."""
        end = time.monotonic() + _GOODBYE_SECONDS
        for hook in self._hooks:
            hook.stop_by(end)
        for hook in self._hooks:
            hook.thread.join(max(end - time.monotonic(), 0))


class _Webhook:
    def __init__(self, index: int, url: str, settings: AlertSettings) -> None:
        import requests

        self._name, self._hook = f"Webhook {index + 1}", settings.webhooks[index]
        self._url, self._settings, self._session = url, settings, requests.Session()
        # Apart, so that a flood of signals cannot push out the news of a fault.
        self._news: deque[Alert] = deque(maxlen=_QUEUE)
        self._signals: deque[Alert] = deque(maxlen=_QUEUE)
        self._refused_news: deque[_Delivery] = deque(maxlen=_QUEUE)
        self._refused_signals: deque[_Delivery] = deque(maxlen=_QUEUE)
        self._retry_at, self._backoff, self._newest_sent = inf, _FIRST_RETRY_SECONDS, 0
        self.counts = {"sent": 0, "failed": 0, "dropped": 0}
        self._stopping, self._stop_at = threading.Event(), inf
        self.thread = threading.Thread(target=self._run, name="tailedge-webhook", daemon=True)
        self.thread.start()

    def stop_by(self, end: float) -> None:
        self._stop_at = end
        self._stopping.set()

    def put(self, alert: Alert) -> None:
        if alert.kind in self._hook.events:
            queue = self._signals if alert.signals else self._news
            self.counts["dropped"] += len(queue) == _QUEUE
            queue.append(alert)

    def _run(self) -> None:
        # Polling, because being woken by each signal would take the interpreter just as the engine needs it.
        with self._session:
            while not self._stopping.is_set():
                self._take_turn(retrying=time.monotonic() >= self._retry_at)
                if not self._news:
                    self._stopping.wait(0.1)
            while self._take_turn(retrying=True) or self._news or self._signals:
                pass
        for delivery in (*self._refused_news, *self._refused_signals):
            self._give_up(delivery)

    def _take_turn(self, *, retrying: bool) -> bool:
        """Post a new alert, and with `retrying` a refused one of each queue. Says whether any arrived."""
        # News first: the one post that a throttle lets through must be the halt, and not a signal.
        mended = retrying and self._retry(self._refused_news)
        alert = self._next()
        sent = alert is not None and self._deliver(_Delivery(alert, time.monotonic() + _LIFETIME_SECONDS))
        mended |= retrying and not self._news and self._retry(self._refused_signals)
        if not (self._refused_news or self._refused_signals):
            self._retry_at, self._backoff = inf, _FIRST_RETRY_SECONDS
        elif mended:
            self._retry_at, self._backoff = 0, _FIRST_RETRY_SECONDS
        elif retrying or self._retry_at == inf:
            self._retry_at = time.monotonic() + self._backoff
            self._backoff = min(2 * self._backoff, _LONGEST_RETRY_SECONDS)
        return sent or mended

    def _next(self) -> Alert | None:
        if self._news:
            return self._news.popleft()
        waiting = [self._signals.popleft() for _ in range(len(self._signals))]
        return (
            waiting[-1]._replace(signals=[s for alert in waiting for s in alert.signals]) if waiting else None
        )

    def _retry(self, refused: deque[_Delivery]) -> bool:
        while refused and refused[0].expires < time.monotonic():
            self._give_up(refused.popleft())
        return bool(refused) and self._deliver(refused.popleft())

    def _deliver(self, delivery: _Delivery) -> bool:
        alert = delivery.alert
        if time.monotonic() > self._stop_at:
            delivery.problem = delivery.problem or "the service has stopped"
            self._give_up(delivery)
            return False
        overtaken = bool(delivery.problem) and alert.time < self._newest_sent
        refusal = self._post(alert._replace(overtaken=overtaken))
        if refusal is None:
            self.counts["sent"] += 1
            self._newest_sent = max(self._newest_sent, alert.time)
        else:
            first, delivery.problem = not delivery.problem, refusal.problem
            delivery.timeouts += refusal.unanswered
            too_late = time.monotonic() + refusal.retry_after > delivery.expires
            if too_late or delivery.timeouts > self._settings.retries:
                self._give_up(delivery)
            else:
                if first:
                    self._warn(delivery, "It will be tried again")
                queue = self._refused_signals if alert.signals else self._refused_news
                self.counts["dropped"] += len(queue) == _QUEUE
                queue.append(delivery)
                self._wait(refusal.retry_after)
        self._stopping.wait(_PACE_SECONDS[self._hook.format])
        return refusal is None

    def _wait(self, seconds: float) -> None:
        """Never beyond the end of the service."""
        end = time.monotonic() + seconds
        self._stopping.wait(seconds)
        time.sleep(max(min(end, self._stop_at) - time.monotonic(), 0))

    def _give_up(self, delivery: _Delivery) -> None:
        self.counts["failed"] += 1
        self._warn(delivery, "It is lost")

    def _warn(self, delivery: _Delivery, outcome: str) -> None:
        facts = self._name, delivery.alert.kind, delivery.problem, outcome
        log.warning("%s did not take a %s alert: %s. %s.", *facts, extra={"event": "webhook"})

    def _post(self, alert: Alert) -> _Refusal | None:
        import requests

        try:
            body, query = build_request(alert, self._hook, time.time_ns())
            timeout = self._settings.timeout.total_seconds()
            with self._session.post(
                self._url, params=query, json=body, timeout=timeout, allow_redirects=False, stream=True
            ) as response:
                return self._judge(response)
        except Exception as error:
            # The exception's own text holds the URL, and the URL is the secret.
            return _Refusal(type(error).__name__, unanswered=isinstance(error, requests.ReadTimeout))

    def _judge(self, response: "requests.Response") -> _Refusal | None:
        status, style = response.status_code, self._hook.format
        asked = _seconds_asked(response.headers.get("Retry-After", ""))
        if not 200 <= status < 300:
            return _Refusal(f"HTTP {status}", asked)
        if style in ("dingtalk", "feishu"):
            # These services refuse inside a 200.
            answer = json.loads(response.raw.read(4096, decode_content=True) or b"{}")
            if code := answer.get("errcode") or answer.get("code") or answer.get("StatusCode"):
                hint = "If this lasts, check the robot's keyword and secret"
                return _Refusal(f"{style} error {code!s:.12}. {hint}", asked)
        return None


def _seconds_asked(retry_after: str) -> float:
    """The header holds a number of seconds, or a date."""
    with suppress(ValueError):
        if retry_after.replace(".", "", 1).isdecimal():
            return float(retry_after)
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0.0


def _url(hook: WebhookSettings, number: int) -> str:
    url = (hook.url.get_secret_value() if hook.url else os.environ.get(hook.url_env or "", "")).strip()
    if not is_web_address(url):
        # Naming the variable would print the secret of a user who put the URL itself in url_env.
        source = "its url" if hook.url is not None else "the environment variable that its url_env names"
        raise ConfigError(
            f"alerts.webhooks, entry {number}: {source} must hold a URL that starts with http(s)://."
        )
    return url
