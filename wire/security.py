"""CURVE keys: writing them, reading them, and putting them on sockets."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from tailedge.errors import ConfigError, InputError
from tailedge.wire.settings import SecuritySettings


class Keys(NamedTuple):
    public: bytes
    secret: bytes
    allowed: frozenset[bytes]
    """Who may connect to this end. Its own key always may, so that one machine needs one pair."""
    server: bytes
    """The publisher that this end trusts."""

    def __repr__(self) -> str:
        return f"Keys({self.public!r})"

    def judge(self, request: list[bytes]) -> list[bytes]:
        """The answer to ZeroMQ's question whether a client may connect, in the frames of its ZAP protocol."""
        version, number, _domain, _address, _identity, mechanism, *credentials = request
        known = mechanism == b"CURVE" and z85.encode(credentials[0]) in self.allowed
        return [version, number, b"200" if known else b"400", b"", b"", b""]

    def serve(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_secretkey, socket.curve_publickey, socket.curve_server = self.secret, self.public, True

    def dial(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_secretkey, socket.curve_publickey = self.secret, self.public
        socket.curve_serverkey = self.server


def load_keys(settings: SecuritySettings) -> Keys | None:
    if settings.key is None:
        if settings.clients or settings.feed_key:
            raise ConfigError(
                "Other machines' keys are given, but not this machine's own, so nothing would be encrypted. "
                "Write one with `tailedge keys`, and set live.security.key to its .key_secret file."
            )
        return None
    secret = _read(settings.key, "secret")
    public = zmq.curve_public(secret)
    allowed = {_read(file, "public") for path in settings.clients for file in _key_files(path)}
    server = _read(settings.feed_key, "public") if settings.feed_key else public
    return Keys(public, secret, frozenset({public, *allowed}), server)


def listener_keys(key: object, server_key: object) -> Keys | None:
    return load_keys(SecuritySettings.model_validate({"key": key, "feed_key": server_key}))


def write_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """A new pair in ZeroMQ's certificate format: the public file, and the secret one."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"{name!r} cannot name a key file. Use letters, digits, dots and dashes.")
    files = folder / f"{name}.key", folder / f"{name}.key_secret"
    for file in files:
        if os.path.lexists(file):
            raise InputError(
                f"{file} exists, and replacing it would lock out its users. Choose another name."
            )
    folder.mkdir(parents=True, exist_ok=True)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    # pyzmq's own writer would leave the secret readable to every user of the machine.
    with open(files[1], "x", encoding="ascii", opener=lambda path, flags: os.open(path, flags, 0o600)) as out:
        out.write(f'# Keep this file secret.\n{text}    secret-key = "{secret}"\n')
    files[0].write_text(f"# A public key. Give it to the machines that this one talks to.\n{text}", "ascii")
    return files


def _key_files(path: Path) -> Iterator[Path]:
    return path.glob("*.key") if path.is_dir() else iter([path])


def _read(path: Path, which: str) -> bytes:
    try:
        # Not pyzmq's reader: a key that has been through an editor or a mail may be UTF-16.
        content = path.read_bytes().replace(b"\0", b"")
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}. Write keys with `tailedge keys`.") from None
    found = re.search(which.encode() + rb"""-key\s*=\s*["']?([^\s"']{40})(?![^\s"'])""", content)
    if not found or not _is_key(found[1]):
        wanted = ".key_secret" if which == "secret" else ".key"
        raise ConfigError(f"{path} holds no {which} key. Name a {wanted} file that `tailedge keys` wrote.")
    return found[1]


def _is_key(text: bytes) -> bool:
    try:
        return bool(z85.encode(z85.decode(text)) == text)
    except Exception:  # pyzmq raises KeyError, ValueError or struct.error, depending on the damage.
        return False
