"""Alerts, and the request bodies that each kind of webhook expects."""

import base64
import hmac
from collections.abc import Sequence
from string import Template
from typing import Any, NamedTuple

from tailedge.core.time import SECOND, format_time
from tailedge.signals.live.operate.settings import AlertKind, WebhookSettings
from tailedge.strategies.protocol import Signal

_MOST_LINES, _MOST_CHARACTERS = 20, 3500


class Alert(NamedTuple):
    kind: AlertKind
    time: int
    """When it was raised, in nanoseconds since the epoch."""
    message: str = ""
    signals: Sequence[tuple[Signal, bool]] = ()
    """Each with whether it was late. Their wording is left to the webhook's thread."""
    timezone: str = "UTC"
    simulated: bool = False
    overtaken: bool = False
    """A newer alert arrived first. Unless this one says so, a halt that has ended would seem to begin."""


def build_request(alert: Alert, hook: WebhookSettings, now: int) -> tuple[dict[str, Any], dict[str, str]]:
    """The JSON body, and the parameters to add to the URL."""
    time = format_time(alert.time // SECOND * SECOND, alert.timezone)
    marks = "[simulated] " * alert.simulated + f"[delayed from {time}] " * alert.overtaken
    message = marks + (alert.message or _list_signals(alert))
    message = _defuse(message[:_MOST_CHARACTERS], hook)
    text = Template(hook.template).safe_substitute(message=message, kind=alert.kind, time=time)
    secret = hook.secret.get_secret_value() if hook.secret else None
    if hook.format == "slack":
        return {"text": text}, {}
    if hook.format == "dingtalk":
        stamp = str(now // 1_000_000)
        signed = {"timestamp": stamp, "sign": _sign(secret, f"{stamp}\n{secret}")} if secret else {}
        return {"msgtype": "text", "text": {"content": text}}, signed
    if hook.format == "feishu":
        stamp = str(now // SECOND)
        # Feishu signs nothing, with the text as the key: the reverse of DingTalk.
        signed = {"timestamp": stamp, "sign": _sign(f"{stamp}\n{secret}", "")} if secret else {}
        return {"msg_type": "text", "content": {"text": text}, **signed}, {}
    signals = [
        {**signal._asdict(), "time": format_time(signal.time, alert.timezone), "late": late}
        for signal, late in alert.signals
    ]
    body = {"v": 1, "kind": alert.kind, "time": time, "text": text, "simulated": alert.simulated}
    return {**body, "signals": signals}, {}


def _list_signals(alert: Alert) -> str:
    lines = [
        f"{format_time(signal.time, alert.timezone)} "
        + f"{'buy' if signal.direction > 0 else 'sell'} {signal.target}"
        + (f" after {signal.leader} {signal.side}" if signal.leader else "")
        + (" (late)" if late else "")
        for signal, late in alert.signals[-_MOST_LINES:]
    ]
    earlier = len(alert.signals) - len(lines)
    return "\n".join([*lines, f"and {earlier} earlier signals"] if earlier else lines)


def _defuse(message: str, hook: WebhookSettings) -> str:
    """Symbols come from the feed, and in a chat `<...>` can be a link or a call to everyone."""
    if hook.format == "slack":
        return message.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return message.replace("<", "＜") if hook.format == "feishu" else message


def _sign(key: str, text: str) -> str:
    return base64.b64encode(hmac.digest(key.encode(), text.encode(), "sha256")).decode()
