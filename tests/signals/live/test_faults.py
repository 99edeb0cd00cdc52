"""The soak: random faults in real time, judged against the market's own script and the true clock."""

import os
import time
from collections import Counter

import pytest

from support.fault_actors import BAR, HOLD, TARGET_OF, jumps, lines
from support.faults import FaultyMarket
from support.wire import wait_for
from tailedge.core.time import SECOND
from tailedge.wire.messages import read_time

LONGEST = HOLD * BAR + BAR + SECOND // 2  # The hold, the wait for its last bar, and the handover.
pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")]


@pytest.mark.parametrize(
    ("seed", "faults"), [(0, 15), *(pytest.param(n, 200, marks=pytest.mark.heavy) for n in range(1, 6))]
)
def test_no_signal_is_lost_or_doubled_and_no_target_is_held_past_its_expiry(tmp_path, cli, seed, faults):
    def calm():
        """Until the service has every bar so far, and the consumer holds a position again."""
        now = time.time_ns()

        def recovered():
            market.check_alive()
            latest = lines(tmp_path / "held")[-1:]
            holding = any(asked > now and weights for asked, _, _, weights, _ in latest)
            return holding and (site.last_bar() or 0) > now

        wait_for(recovered, 180, 0.25)

    with FaultyMarket(tmp_path, seed) as market:
        site = market.site
        calm()
        market.harm(faults)
        calm()
        last = site.last_bar()
        signals = [each for each in site.messages() if read_time(each["time"]) <= last]
        wait_for(lambda: len(lines(tmp_path / "heard")) >= len(signals), 60, 0.1)
        assert market.stop_service() == 0
    heard, held = lines(tmp_path / "heard")[: len(signals)], lines(tmp_path / "held")
    scripted = [
        (market.start + number * BAR, TARGET_OF[leader])
        for number in range((site.last_bar() - market.start) // BAR + 1)
        for leader in jumps(seed, number)
    ]
    print(f"\n{dict(market.done)}\n{len(signals)} signals, {sum(each['late'] for each in signals)} late")
    print(dict(Counter("holding" if weights else why or "flat" for *_, weights, why in held)))

    assert (market.done.total(), len(market.done)) == (faults, 14)
    assert sorted((read_time(each["time"]), each["target"]) for each in site.messages()) == scripted
    assert [each["seq"] for each in heard] == list(range(1, len(signals) + 1))
    assert all(got.items() >= sent.items() for got, sent in zip(heard, signals, strict=True))
    for asked, answered, until, weights, _ in held:
        for symbol, weight in weights.items():
            wanted = sum(name == symbol and asked - LONGEST < at <= answered for at, name in scripted)
            assert asked < until + 1000  # A datetime rounds to the microsecond.
            assert 0 < weight <= 0.1 * wanted + 1e-9
    assert cli("verify", site.path).returncode == 0
