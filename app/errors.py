"""The exceptions that tailedge raises on purpose. Every layer may import this module."""

import re

__all__ = ["ConfigError", "DataError", "InputError", "TailedgeError"]

MASK = "*" * 10
_CREDENTIALS = re.compile(
    r"""(?ix) (://) (?: [^\s/:@]*: \S* | [^\s/]+ ) (?=@)       # user:password@, or token@
    | (^|[\s'"(=]) [\w.%+-]+ : [^\s/]+ (?=@[\w.-]+:\d)          # the same with no scheme
    | ([?&] [\w-]* (?:token|key|secret|pass|pwd|sig|auth) [\w-]* =) [^\s&'"\\]+"""
)


def without_credentials(text: str) -> str:
    """The text with asterisks for the user, password and tokens of every URL in it."""
    return _CREDENTIALS.sub(rf"\1\2\3{MASK}", text)


class TailedgeError(Exception):
    """A failure with a message meant for the user. The command line exits 1."""

    def __str__(self) -> str:
        return without_credentials(super().__str__())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"


class InputError(TailedgeError, ValueError):
    """Something the user gave cannot be used. The command line exits 2."""


class ConfigError(InputError):
    """A setting is unknown, malformed or impossible."""

    def __str__(self) -> str:
        # A webhook's secret is its path, and a mistake may have put the URL under any key.
        return re.sub(r"""(https?://[^\s/'"]+/)[^\s'"]+""", rf"\1{MASK}", super().__str__())


class DataError(InputError):
    """A data file, rule set or stored state cannot be read, or holds too little."""
