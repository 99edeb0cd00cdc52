"""Sends ccxt's requests and sockets through the proxy that the environment names.

ccxt's `trust_env` is not enough. Under it aiohttp ignores ALL_PROXY, knows no SOCKS, and connects a wss://
socket directly whatever HTTPS_PROXY says. So `requests` chooses for all, as it does for the webhooks.
"""

import re
from collections.abc import Awaitable
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from tailedge.errors import ConfigError

_SCHEMES = ("http", "https", "socks4", "socks5", "socks5h")


@cache
def with_proxies(kind: Any) -> Any:
    """A ccxt class that sets its proxy anew for each address, since NO_PROXY may name some of its hosts."""

    class Proxied(kind):  # type: ignore[misc]
        def fetch(self, url: str, *arguments: Any, **keywords: Any) -> Any:
            http, socks = _proxy_for(url)
            if self.synchronous:
                self.proxies = {"all": http or socks}
            else:
                self.http_proxy, self.socks_proxy = http, socks
            answer = super().fetch(url, *arguments, **keywords)
            return _through_socks(answer) if socks and not self.synchronous else answer

        def client(self, url: str) -> Any:
            self.ws_proxy, self.ws_socks_proxy = _proxy_for(re.sub("^ws", "http", url))
            return super().client(url)

    return Proxied


async def _through_socks(answer: Awaitable[Any]) -> Any:
    """ccxt lets the SOCKS library's errors through, and a proxy that restarts must not end the stream."""
    from ccxt import BaseError

    try:
        return await answer
    except BaseError:
        raise
    except Exception as error:
        raise ConnectionError(f"through the SOCKS proxy: {error}") from None


def _proxy_for(url: str) -> tuple[str | None, str | None]:
    """The HTTP proxy, or else the SOCKS proxy. One that cannot be read is refused, or ccxt would quote it."""
    from requests.utils import get_environ_proxies, select_proxy

    if not (proxy := select_proxy(url, get_environ_proxies(url))):
        return None, None
    with suppress(ValueError):
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        whole = parts.netloc.count("@") == proxy.count("@")
        if parts.scheme in _SCHEMES and parts.hostname and parts.port != 0 and whole:
            return (None, parts.geturl()) if parts.scheme.startswith("socks") else (parts.geturl(), None)
    raise ConfigError(
        f"{urlsplit(url).scheme.upper()}_PROXY, or else ALL_PROXY, does not hold a proxy's address. Write "
        "one such as http://127.0.0.1:7890 or socks5h://127.0.0.1:7890, and percent-encode any password."
    )
