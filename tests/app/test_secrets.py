"""No secret is saved or printed."""

import shlex
from pathlib import Path

import pytest
from pydantic import ValidationError

from support.wire import free_ports
from tailedge import Config, ConfigError, load_config
from tailedge._config.load import dump_config, shown_override
from tailedge.errors import without_credentials

HOOK = "http://127.0.0.1:9/services/s3cret"
SECRETS = [
    "live.status_token=s3cret",
    f"alerts.webhooks=[{HOOK}, {{url_env: HOOK, secret: s3cret, format: feishu}}]",
    "feed={exchange: {name: okx, symbols: BTC/USDT, url: 'http://me:s3cret@127.0.0.1:9'}}",
]
DATA = "data: {simulate: {}}\n"


def test_a_folder_run_saves_and_prints_none_and_the_service_asks_for_them(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("data", "demo", "--set", "data.simulate={assets: 2, days: 2, pairs: 1}", "--out", "bars.csv")
    web, feed, signals = (f"127.0.0.1:{port}" for port in free_ports(3))
    own = [f"live.feed={feed}", f"live.signals={signals}"]
    flags = [f"--set={text.replace('127.0.0.1:9', web)}" for text in [*SECRETS, *own]]

    runs = [cli("fit", "bars.csv", *flags), cli("fit", "tailedge.yaml", *flags)]
    refusals = [cli("live", "tailedge.yaml"), cli("feed", "tailedge.yaml")]

    assert [done.returncode for done in runs + refusals] == [0, 0, 2, 2]
    assert "s3cret" not in "".join(done.stdout + done.stderr for done in runs)
    assert not [path for path in Path().rglob("*") if path.is_file() and b"s3cret" in path.read_bytes()]
    assert "live.status_token has asterisks where a secret was left out" in refusals[0].stderr
    assert "feed.exchange.url has asterisks" in refusals[1].stderr


def test_a_suggested_command_lacks_the_secrets_and_still_loads():
    shown = [shown_override(text) for text in [*SECRETS, f"alerts={{webhooks: '{HOOK}'}}", "strategy.hold=2"]]

    assert "s3cret" not in shlex.join(shown)
    assert load_config("demo", shown).strategy.hold == 2


def test_a_saved_config_whose_cluster_address_lost_its_password_says_so(tmp_path):
    config = load_config("demo", ["compute.scheduler=tls://me:s3cret@127.0.0.1:9"])
    (tmp_path / "c.yaml").write_text(dump_config(config))

    assert "s3cret" not in f"{config} {config!r} {config.compute!r} {config._document} {dump_config(config)}"
    with pytest.raises(ConfigError, match=r"line \d+: compute.scheduler has asterisks"):
        load_config(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    "mistake",
    [
        "live: {status_token:s3cret}",
        "live: {status_token s3cret}",
        "live: s3cret",
        "live: {status_token: *s3cret}",
        "live: {status_token: !s3cret }",
        "live: {status_token: !s3cret!x }",
        "live: {status: 'http://me:s3cret@127.0.0.1:9/x'}",
        f"alerts: {HOOK}",
        f"alerts: {{timeout: '{HOOK}'}}",
        f"alerts: {{webhooks: {{url_env: '{HOOK}'}}}}",
        f"alerts: {{webhooks: {{url: x, format: '{HOOK}'}}}}",
        f"alerts: {{webhooks: {{url:{HOOK}}}}}",
        "--set live.status_token:s3cret",
        f"--set alerts.webhooks {HOOK}?a=b",
    ],
)
def test_a_mistake_is_named_without_the_secret_in_it(tmp_path, mistake):
    text, _, override = mistake.partition("--set ")
    (tmp_path / "c.yaml").write_text(DATA + text)

    with pytest.raises(ConfigError, match=r"line 2|--set") as refusal:
        load_config(tmp_path / "c.yaml", override or ())

    assert "s3cret" not in str(refusal.value)


def test_a_model_built_by_hand_does_not_quote_its_input():
    with pytest.raises(ValidationError) as refusal:
        Config(data={}, live={"status_tokn": "s3cret"})

    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at tcp://me:p@ss/w@host:1 now", "at tcp://**********@host:1 now"),
        ("socks5://token@host", "socks5://**********@host"),
        ("'me:pw@host:8786'", "'**********@host:8786'"),
        ("http://host/a?access_token=x&n=1", "http://host/a?access_token=**********&n=1"),
        ("tcp://host:1 KQ.m@SHFE.rb BTC/USDT:USDT@okx", "tcp://host:1 KQ.m@SHFE.rb BTC/USDT:USDT@okx"),
    ],
)
def test_only_the_credentials_of_a_url_are_hidden(text, shown):
    assert without_credentials(text) == shown
