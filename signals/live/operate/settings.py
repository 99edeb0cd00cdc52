"""The `alerts` section of a config, and the status page's part of `live`."""

from datetime import timedelta
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, field_validator, model_validator

from tailedge.core.settings import Duration, OneOrMany, Settings
from tailedge.wire.address import parse_address

AlertKind = Literal["signal", "feed", "gap", "refit", "halt", "service"]
BodyFormat = Literal["json", "slack", "dingtalk", "feishu"]


def _host_and_port(text: str) -> str:
    bare = text.strip().removeprefix("http://").removesuffix("/")
    try:
        return str(parse_address(f"127.0.0.1:{bare}" if bare.isdigit() else bare)).removeprefix("tcp://")
    except ValueError:
        raise ValueError(f"{text!r} is not a host and a port. Write it as 127.0.0.1:8050") from None


def is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


class StatusSettings(Settings):
    status: Annotated[str, AfterValidator(_host_and_port)] | None = None
    """`host:port` of the status page, `/health` and `/metrics`. Off if left out."""
    status_token: SecretStr | None = None
    """The status page's token, of at least 16 characters. It is required beyond loopback.
    `TAILEDGE_STATUS_TOKEN` may hold it instead."""
    silence: Duration | None = None
    """`/health` fails if no bar comes for this much trading time. Default: three bars and at least 30s, or
    five calendar days with daily bars."""
    max_lag: Duration | None = None
    """`/health` fails if prices arrive more than this long after their stamps. Default: one bar plus
    `deadline`."""
    silent_bars: int = Field(10, ge=1)
    """`/health` fails if a symbol that is held, or named by a rule, misses this many bars in a row while its
    market is open."""
    log_format: Literal["text", "json"] = "text"
    """`text`, or `json` for one object a line."""


class WebhookSettings(Settings):
    """One receiver of alerts."""

    url: SecretStr | None = None
    """Where to POST."""
    url_env: str | None = None
    """An environment variable that holds the URL."""
    format: BodyFormat = "json"
    """The shape of the body."""
    secret: SecretStr | None = None
    """The signing secret of a DingTalk or Feishu robot that asks for signatures."""
    template: str = "tailedge: $message"
    """The text of each alert, from `$message`, `$kind` and `$time`."""
    events: Annotated[tuple[AlertKind, ...], OneOrMany] = get_args(AlertKind)
    """Which alerts to send. Default: all."""

    @field_validator("url_env")
    @classmethod
    def _is_a_name(cls, name: str | None) -> str | None:
        if name and "/" in name:
            raise ValueError("this takes the name of a variable, such as HOOK_URL. Give a URL itself as url")
        return name

    @model_validator(mode="after")
    def _one_url(self) -> Self:
        if (self.url is None) == (self.url_env is None):
            raise ValueError("A webhook needs either url or url_env. Give one")
        return self


def _receivers(value: Any) -> Any:
    listed = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return [{"url": entry} if isinstance(entry, str) else entry for entry in listed]


class AlertSettings(Settings):
    """Webhooks for signals and for trouble."""

    webhooks: Annotated[tuple[WebhookSettings, ...], BeforeValidator(_receivers)] = ()
    """The receivers. A bare URL takes the defaults."""
    timeout: Duration = timedelta(seconds=5)
    """How long one attempt may wait for its answer."""
    retries: int = Field(3, ge=0, le=10)
    """Further attempts after a post that got no answer in time. A refused alert is tried again for an
    hour."""
