"""The bridge's handling of a tick's stamp and fields, which needs no vn.py."""

import sys
from datetime import datetime, timedelta
from math import nan
from types import SimpleNamespace

import pytest

from support.live import Site
from support.wire import wait_for
from tailedge.core.bars import matrices
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.fields import STORED
from tailedge.feeds.sources._vnpy import VnpyBridge
from tailedge.feeds.ticks._builder import TickBuilder
from tailedge.signals.live.market import Market
from tailedge.signals.live.store.recording import Recording
from tailedge.wire.publisher import Publisher


@pytest.fixture
def bridge(monkeypatch):
    """Attaches a bridge to a publisher, and gives a function that sends it a tick."""
    monkeypatch.setitem(sys.modules, "vnpy.trader.event", SimpleNamespace(EVENT_TICK="t", EVENT_CONTRACT="c"))
    names = "bid_price_1 ask_price_1 bid_volume_1 ask_volume_1 limit_up limit_down"
    blank, handlers = dict.fromkeys(names.split(), 0) | {"vt_symbol": "rb2405.SHFE"}, {}

    def attach(publisher):
        VnpyBridge(SimpleNamespace(register=handlers.__setitem__), "rb2405.SHFE", publisher)
        return lambda **tick: handlers["t"](SimpleNamespace(data=SimpleNamespace(**blank | tick)))

    return attach


@pytest.mark.parametrize(
    ("ticks", "close"),
    [
        pytest.param([(80, 3500, 10), (580, 3510, 12)], 3510, id="80 ms read as 800"),
        pytest.param([(9, 3500, 10), (259, 3505, 10), (509, 3510, 10)], 3510, id="without a trade"),
        pytest.param([(800, 3500, 10), (300, 3490, 9)], 3500, id="really out of order"),
    ],
)
def test_the_last_tick_of_a_second_gives_the_close(bridge, ticks, close):
    builder = TickBuilder(timedelta(seconds=30), resolve_calendar("china-futures"))

    def build(time, symbol, last, volume, **_):
        builder.add(symbol, round(time.timestamp() * 1000) * 1_000_000, last, nan, nan, volume)

    send = bridge(SimpleNamespace(tick=build))
    for milliseconds, last, volume in ticks:
        # As the gateway makes it, with no leading zeros.
        time = datetime.strptime(f"20240301 09:00:29.{milliseconds}", "%Y%m%d %H:%M:%S.%f")
        send(datetime=time, last_price=last, volume=volume)

    assert builder.finish().close.tolist() == [[close]]


def test_a_ticks_limits_and_sizes_reach_the_recording(bridge, tmp_path):
    site = Site(tmp_path, data={"bar": "30s", "calendar": "china-futures"})
    with site, Publisher(site.feed) as publisher, site.service() as watcher:
        send = bridge(publisher)
        wait_for(lambda: watcher.status.feed and watcher.status.feed.connected)
        quote = {"bid_price_1": 3499, "ask_price_1": 3501, "bid_volume_1": 7, "ask_volume_1": 9}
        for second in (10, 20, 40, 50):
            time = datetime(2024, 3, 1, 9, 0, second)
            send(datetime=time, last_price=3500, volume=second, limit_up=3700, limit_down=3300, **quote)
        wait_for(site.last_bar)

    bars = site.read(lambda journal: Recording(tmp_path, journal, Market.of(journal)).tail())
    recorded = {name: values[0, 0] for name, values in matrices(bars, STORED).items()}
    assert (
        recorded.items() >= {"bid_size": 7, "ask_size": 9, "upper_limit": 3700, "lower_limit": 3300}.items()
    )
