"""The part of the `live` section that both ends of the wire share."""

from datetime import timedelta
from typing import Annotated, Protocol

from pydantic import AfterValidator, Field

from tailedge.core.settings import ConfigPath, Duration, OneOrMany, Settings
from tailedge.wire.address import parse_address

Address = Annotated[str, AfterValidator(lambda text: str(parse_address(text)))]
Port = Annotated[int, Field(ge=1, le=65535)]


class SecuritySettings(Settings):
    """CURVE encryption for both directions. `tailedge keys` writes the files."""

    key: ConfigPath | None = None
    """This machine's `.key_secret` file. With it, every connection is encrypted and needs a known key."""
    clients: Annotated[tuple[ConfigPath, ...], OneOrMany] = ()
    """The public `.key` files, or folders of them, of other machines that may subscribe."""
    feed_key: ConfigPath | None = None
    """The feed's public `.key` file, if the feed has a key of its own."""
    allow_insecure: bool = False
    """Allow binding beyond loopback without `key`. Anyone who can reach the port can then read it."""


class WireSettings(Settings):
    feed: Address = "tcp://127.0.0.1:5555"
    """The address on which prices arrive."""
    signals: Address = "tcp://127.0.0.1:5556"
    """The address on which the service publishes signals and positions."""
    replay_port: Port | None = None
    """The port that resends signals. Default: any free port."""
    deadline: Duration = timedelta(seconds=2)
    """How long the service waits, after a bar's first message, for the symbols that have not reported it."""
    security: SecuritySettings = SecuritySettings()
    """Keys, for connections between machines."""


class PublisherSettings(Protocol):
    """What a publisher needs of the `feed` section."""

    @property
    def replay_port(self) -> int | None: ...
