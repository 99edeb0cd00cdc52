"""`expected_gain` in the live service."""

import json
from contextlib import closing

import numpy as np
import pytest

from support.live import backtest_csv
from support.wire import wait_for
from tailedge.errors import DataError
from tailedge.execution.following import Trade
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.signals.live.market import Market
from tailedge.signals.live.refit._fitter import fit_until
from tailedge.signals.live.refit.choice import RuleSelector
from tailedge.signals.live.refit.refits import Refitter
from tailedge.signals.live.store.checkpoint import pack, unpack
from tailedge.strategies.protocol import Signal

pytestmark = pytest.mark.slow

SIMULATION = {"assets": 4, "days": 7, "pairs": 2, "effect": 5, "trigger_quantile": 0.98}
BARS = simulate_market(SimulationSettings(**SIMULATION)).bars
MARKET = Market(BARS.bar, BARS.calendar)
STRATEGY = {"name": "expected_gain", "trigger_quantile": 0.98}


def test_a_replay_with_refits_gives_the_backtests_signals_and_gains(site, cli):
    BARS.to_frame().to_parquet(site.folder / "bars.parquet")
    site.configure(
        data={"path": "bars.parquet", "timezone": "Asia/Shanghai"},
        walk_forward={"train": "4d", "test": "3d"},
        strategy=STRATEGY,
        feed={"speed": "max", "linger": "forever"},
    )
    with site.service():
        site.spawn("feed")
        wait_for(lambda: site.last_bar() == BARS.times[-1])
    with site.service() as restarted:
        assert not restarted.recovered  # It came from the checkpoint.

    printed = cli("signals", site.path).stdout
    assert printed.count("\n") > 20
    assert printed == backtest_csv(site.config)
    assert json.loads(site.read(lambda journal: journal.fact("risk")))["gains"]["test"]["days"] == 2
    assert all(message["expected_bps"] > 5 for message in site.messages())
    assert cli("verify", site.path).returncode == 0


def test_rules_of_another_strategy_or_other_costs_bring_a_refit_at_once(site):
    def reason():
        with closing(Refitter(site.setup, MARKET)) as refitter:
            refitter.add_days(np.unique(BARS.days))
            return refitter.reason(None)

    site.configure(data={"simulate": SIMULATION}, refit={"train": "4d"}, strategy={"trigger_quantile": 0.98})
    plain = fit_until(site.setup, None).rules
    site.setup.store.add(plain)
    assert reason() is None

    site.configure(strategy=STRATEGY)
    choice = RuleSelector(site.setup, MARKET, None).choose(None, BARS.symbols)
    assert choice.rules is None
    assert "holds no expected gains" in choice.why_none
    assert "another strategy" in reason()
    with pytest.raises(DataError, match="holds no expected gains"), site.service(plain):
        pass

    site.setup.store.add(fit_until(site.setup, None).rules)
    assert reason() is None

    site.configure(execution={"fee_bps": 3})
    assert "costs" in reason()


def test_a_checkpoint_keeps_a_signals_expected_gain():
    trade = Trade(Signal(1, "zn", "up", "fu", 1, "", 1, 0.1, 7.5), begins=1, ends=2)

    assert unpack(pack(trade), Trade).signal.expected_bps == 7.5


@pytest.mark.heavy
def test_real_crypto_at_full_speed_gives_the_backtests_signals(site, cli, real_data):
    site.configure(
        data={"path": str(real_data / "crypto_1m")},
        walk_forward={"train": "20d", "test": "12d"},
        strategy={"name": "expected_gain"},
        execution={"fee_bps": 5, "slippage_bps": 1},
        feed={"speed": "max"},
    )
    expected = backtest_csv(site.config)

    site.spawn("feed")
    assert site.spawn("live", "--until-end").wait(1800) == 0

    verified = cli("verify", site.path)
    print(verified.stdout)
    assert cli("signals", site.path).stdout == expected
    assert expected.count("\n") > 100
    assert len(site.events("rules")) == 2
    assert verified.returncode == 0
