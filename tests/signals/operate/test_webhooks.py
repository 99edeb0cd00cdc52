import base64
import hashlib
import hmac
import json
import logging
import time
from contextlib import closing
from email.utils import formatdate
from urllib.parse import parse_qs, urlsplit

import pytest

from support.operate import webhook_receiver
from support.wire import at, wait_for
from tailedge._config.load import dump_config, load_config
from tailedge.errors import ConfigError
from tailedge.signals.live.operate import _webhooks as webhooks
from tailedge.signals.live.operate._alerts import Alert, build_request
from tailedge.signals.live.operate._webhooks import Webhooks
from tailedge.signals.live.operate.logs import configure_logging
from tailedge.signals.live.operate.settings import AlertSettings, WebhookSettings
from tailedge.strategies.protocol import Signal

pytestmark = pytest.mark.slow

GAP = Alert("gap", at(1), "Two messages are lost.")
HALT = Alert("halt", at(2), "The daily loss limit is reached.")


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(webhooks, "_FIRST_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(webhooks, "_PACE_SECONDS", dict.fromkeys(webhooks._PACE_SECONDS, 0.01))


def hooks(url, *, timeout="60s", retries=2, **hook):
    return closing(Webhooks(AlertSettings(webhooks=[{"url": url, **hook}], timeout=timeout, retries=retries)))


def signal_alert(target="fu"):
    signal = Signal(at(1), "zn", "down", target, -1, "r", 1, 0.1)
    return Alert("signal", at(1), signals=[(signal, False)], timezone="Asia/Shanghai")


def signature(key, text):
    return base64.b64encode(hmac.new(key.encode(), text.encode(), hashlib.sha256).digest()).decode()


@pytest.mark.parametrize(
    ("style", "body"),
    [
        ("slack", {"text": "gap: Two messages are lost."}),
        ("dingtalk", {"msgtype": "text", "text": {"content": "gap: Two messages are lost."}}),
        ("feishu", {"msg_type": "text", "content": {"text": "gap: Two messages are lost."}}),
    ],
)
def test_each_chat_service_gets_its_own_body(style, body):
    with (
        webhook_receiver() as receiver,
        hooks(receiver.url, format=style, template="$kind: $message") as sender,
    ):
        sender.send(GAP)
        assert wait_for(lambda: receiver.posts) == [("/hook?access_token=s3cret", body)]


def test_dingtalk_is_signed_in_the_url_and_feishu_in_the_body():
    with webhook_receiver() as receiver, hooks(receiver.url, format="dingtalk", secret="SEC1") as sender:
        sender.send(GAP)
        query = {k: v for k, [v] in parse_qs(urlsplit(wait_for(lambda: receiver.posts)[0][0]).query).items()}
    assert (query["access_token"], len(query["timestamp"])) == ("s3cret", 13)
    assert query["sign"] == signature("SEC1", f"{query['timestamp']}\nSEC1")

    body, _ = build_request(GAP, WebhookSettings(url="x", format="feishu", secret="SEC1"), at(0))
    assert (body["timestamp"], body["sign"]) == ("1709254800", signature("1709254800\nSEC1", ""))


def test_a_symbol_cannot_call_a_whole_channel_and_simulated_signals_say_so():
    alert = signal_alert("<!channel>")._replace(simulated=True)
    body, _ = build_request(alert, WebhookSettings(url="x", format="slack"), 0)
    assert (
        body["text"] == "tailedge: [simulated] 2024-03-01T09:00:30+08:00 sell &lt;!channel&gt; after zn down"
    )


@pytest.mark.parametrize(
    "refusal", [(503, b""), (404, b""), (302, b""), (200, b'{"errcode":310000}'), (200, b"<html>Log in")]
)
def test_an_alert_that_is_always_refused_is_given_up_when_too_old(refusal, monkeypatch, caplog):
    monkeypatch.setattr(webhooks, "_LIFETIME_SECONDS", 0.2)
    with webhook_receiver(*[refusal] * 99) as receiver, hooks(receiver.url, format="dingtalk") as sender:
        sender.send(GAP)
        wait_for(lambda: "It is lost" in caplog.text)
    assert sender.counts == {"sent": 0, "failed": 1, "dropped": 0}


def test_a_refused_alert_holds_up_no_other_and_says_so_when_it_arrives_after_them(monkeypatch, caplog):
    monkeypatch.setattr(webhooks, "_FIRST_RETRY_SECONDS", 600)
    refusal = (400, b'{"code":9499,"msg":"Bad Request"}')
    with webhook_receiver(refusal) as receiver, hooks(receiver.url, format="feishu") as sender:
        for alert in (GAP, HALT, signal_alert()):
            sender.send(alert)
        wait_for(lambda: sender.counts["sent"] == 2)
        assert "did not take a gap alert: HTTP 400. It will be tried again" in caplog.text
        sender.close()  # Which gives it a last try.
        last = wait_for(lambda: receiver.posts[3:])[0][1]["content"]["text"]
    assert last == "tailedge: [delayed from 2024-03-01T01:00:30+00:00] Two messages are lost."


@pytest.mark.parametrize(
    ("style", "throttle"),
    [
        ("feishu", (200, b'{"StatusCode":0,"code":9499,"msg":"too many request"}')),
        ("feishu", (400, b'{"code":9499,"msg":"too many request"}')),
        ("dingtalk", (200, b'{"errcode":123456,"errmsg":"a code that is new"}')),
        ("slack", (429, b"rate_limited", ("Retry-After", "0"))),
        ("json", (429, b"", ("Retry-After", "soon"))),
        ("json", (503, b"")),
    ],
)
def test_a_halt_arrives_through_any_refusal_that_passes(style, throttle):
    with webhook_receiver(*[throttle] * 5) as receiver, hooks(receiver.url, format=style) as sender:
        sender.send(HALT)
        wait_for(lambda: any(sender.counts.values()))
    assert sender.counts == {"sent": 1, "failed": 0, "dropped": 0}
    assert len(receiver.posts) == 6
    assert HALT.message in str(receiver.posts[-1])


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_obeyed(as_date):
    began = time.time()
    header = ("Retry-After", formatdate(began + 2, usegmt=True) if as_date else "1")
    with webhook_receiver((429, b"", header)) as receiver, hooks(receiver.url, format="slack") as sender:
        sender.send(HALT)
        wait_for(lambda: sender.counts["sent"])
        assert time.time() - began >= 1
    assert len(receiver.posts) == 2


def test_a_halt_goes_ahead_of_the_signal_that_met_the_throttle():
    with webhook_receiver(*[(429, b"", ("Retry-After", "1"))] * 2) as receiver, hooks(receiver.url) as sender:
        sender.send(signal_alert())
        wait_for(lambda: receiver.posts)
        sender.send(HALT)
        wait_for(lambda: sender.counts["sent"] == 2)
    assert [body["kind"] for _, body in receiver.posts[2:]] == ["halt", "signal"]


@pytest.mark.parametrize("seconds", ["600", "86400"])
def test_a_throttle_that_outlasts_the_service_or_an_hour_is_logged(seconds, caplog):
    with webhook_receiver((429, b"", ("Retry-After", seconds))) as receiver, hooks(receiver.url) as sender:
        sender.send(HALT)
        wait_for(lambda: receiver.posts if seconds == "600" else sender.counts["failed"])
    wait_for(lambda: "did not take a halt alert: HTTP 429. It is lost" in caplog.text)


def test_a_receiver_that_hangs_times_out_and_its_url_stays_out_of_the_log(caplog):
    with webhook_receiver("hang") as receiver, hooks(receiver.url, timeout="100ms", retries=0) as sender:
        sender.send(GAP)
        wait_for(lambda: "Webhook 1 did not take a gap alert" in caplog.text)
    assert "Timeout" in caplog.text
    assert "s3cret" not in caplog.text


def test_a_flood_of_signals_behind_a_hung_post_is_bounded_and_does_not_push_out_a_fault():
    with webhook_receiver("hang") as receiver, hooks(receiver.url, timeout="1s", retries=0) as sender:
        sender.send(signal_alert())
        wait_for(lambda: receiver.posts)
        for alert in [GAP, *[signal_alert()] * 1000]:
            sender.send(alert)
        wait_for(lambda: sender.counts["sent"] == 2)
    assert [(body["kind"], len(body["signals"])) for _, body in receiver.posts[1:]] == [
        ("gap", 0),
        ("signal", 200),
    ]
    assert sender.counts["dropped"] == 800


def test_only_the_chosen_events_go_to_a_url_from_the_environment(monkeypatch):
    settings = AlertSettings(webhooks=[{"url_env": "TEST_HOOK", "events": "gap"}])
    with pytest.raises(ConfigError, match="entry 1: the environment variable"):
        Webhooks(settings)
    with webhook_receiver() as receiver:
        monkeypatch.setenv("TEST_HOOK", receiver.url)
        with closing(Webhooks(settings)) as sender:
            sender.send(signal_alert())
            sender.send(GAP)
            wait_for(lambda: receiver.posts)
    assert [body["kind"] for _, body in receiver.posts] == ["gap"]


def test_secrets_stay_out_of_a_saved_config_and_out_of_complaints_about_it():
    hook = {"url": "http://127.0.0.1/s3cret", "secret": "s3cret"}
    sections = {"data": {"simulate": {}}, "live": {"status_token": "s3cret"}, "alerts": {"webhooks": [hook]}}
    assert "s3cret" not in dump_config(load_config(sections))
    for wrong in ([hook | {"url_env": "X"}], hook, [hook["url"]], hook["url"], [{"ulr": hook["url"]}]):
        try:
            said = dump_config(load_config(sections | {"alerts": {"webhooks": wrong}}))
        except ConfigError as error:
            said = str(error)
        assert "s3cret" not in said


def test_json_logs_are_one_object_a_line(capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger("tailedge"), "handlers", [])
    for _ in range(2):
        configure_logging("json")
    logging.getLogger("tailedge.live").warning("two\n%s", "lines", extra={"event": "gap"})
    [line] = capsys.readouterr().err.splitlines()
    assert json.loads(line).items() >= {"level": "warning", "event": "gap", "message": "two\nlines"}.items()
