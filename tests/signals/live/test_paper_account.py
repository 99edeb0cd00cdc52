"""A replay through the real service makes the fills of its backtest."""

import numpy as np
import pytest

from support.live import simulation
from support.wire import wait_for
from tailedge.feeds.simulate import SimulationSettings, simulate_market

pytestmark = pytest.mark.slow

BARS = simulate_market(SimulationSettings(assets=4, days=6, pairs=2, effect=5, trigger_quantile=0.98)).bars


def replayed(site, **sections):
    BARS.to_frame().to_parquet(site.folder / "bars.parquet")
    site.configure(
        data={"path": "bars.parquet", "timezone": "Asia/Shanghai"},
        walk_forward={"train": "4d", "test": "2d"},
        feed={"speed": "max", "linger": "forever"},
        **sections,
    )
    with site.service():
        site.spawn("feed")
        wait_for(lambda: site.last_bar() == BARS.times[-1])
    paper = site.read(lambda journal: [trade for batch in journal.trades(10_000) for trade in batch])
    run = simulation(site.config)
    fills = run.net.fills
    assert len(paper) > 20
    np.testing.assert_allclose(
        sorted((run.oos.times.searchsorted(one.time), one.size, one.price, one.fees) for one in paper),
        sorted(fills[["row", "amount", "price", "fees"]].tolist()),
    )
    return run


def test_resting_orders_fill_as_in_the_backtest_and_signals_carry_their_limit(site, cli):
    execution = {"order": "limit", "limit_ttl": 2, "fee_bps": 1, "maker_fee_bps": -0.5}

    run = replayed(site, strategy={"trigger_quantile": 0.98, "hold": 4}, execution=execution)

    assert 0 < run.net.fills["rested"].mean() < 1
    assert all(one["limit_price"] > 0 and one["limit_until"] > one["time"] for one in site.messages())
    assert cli("verify", site.path).returncode == 0


def test_the_linear_strategy_refits_and_trades_as_in_the_backtest(site):
    run = replayed(site, strategy={"name": "linear"}, execution={"fee_bps": 0.1})

    assert len(site.messages()) == len(run.signals)
