"""What the fit for `expected_gain` learns from simulated markets whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research import ResearchSettings, RuleSet, fit
from tailedge.signals import Engine
from tailedge.signals.training.fitting import fit_for_trading, ready_to_trade
from tailedge.strategies import StrategySettings

pytestmark = pytest.mark.slow

RESEARCH = ResearchSettings(placebo=False, permutations=2000)
STRATEGY = StrategySettings(name="expected_gain", trigger_quantile=0.99)
FEES = ExecutionSettings(fee_bps=1)


def market(**settings):
    return simulate_market(
        SimulationSettings(**{"assets": 4, "days": 16, "trigger_quantile": 0.99, **settings})
    ).bars


def fitted(bars, execution=FEES):
    return fit_for_trading(bars, RESEARCH, STRATEGY, execution)


def signals(bars, rules, strategy=STRATEGY):
    engine = Engine(bars.symbols, bars.bar, bars.calendar, strategy)
    engine.set_rules(rules)
    return [signal for step in engine.run(bars) for signal in step.signals]


def test_the_pair_above_its_costs_is_traded_at_its_true_gain_and_the_one_below_is_not():
    bars = market(pairs=2, pair_effects=(2, 6))  # 8 and 24 bp
    rules = fitted(bars, ExecutionSettings(fee_bps=5)).rules

    found = signals(bars, rules)

    assert {rule.target for rule in rules.rules} >= {"SIM02", "SIM04"}
    assert {(signal.target, signal.direction, signal.hold) for signal in found} == {("SIM04", 1, 1)}
    assert np.mean([signal.expected_bps for signal in found]) == pytest.approx(24, rel=0.2)
    assert np.mean([signal.weight for signal in found]) == pytest.approx(STRATEGY.weight, rel=0.2)
    assert RuleSet.from_json(rules.to_json()) == rules


def test_a_move_that_takes_four_bars_is_held_to_its_end():
    rules = fitted(market(pairs=1, effect=8, effect_duration="2m")).rules

    assert rules.gains.targets["SIM02"].hold in (4, 8)  # Triggers cluster, so a longer hold meets the next.


@pytest.mark.parametrize(
    ("prices", "artefact"),
    [
        ("trades", "bounce"),
        ("closes", "bounce"),
        ("trades", "thin"),
        ("trades", "copied_opens"),
        ("quotes", "pulled_quotes"),
    ],
)
def test_a_gain_that_is_only_in_the_recording_is_worth_nothing_even_without_fees(prices, artefact):
    bars = market(pairs=0, prices=prices, artefact=artefact, correlation=0.7, seed=2)
    found = fitted(bars, ExecutionSettings())

    assert len(signals(bars, found.rules, StrategySettings())) > 50
    assert not signals(bars, found.rules)
    assert "will seldom or never trade" in found.warnings[-1]


def test_a_gain_that_lies_between_a_bad_print_and_the_next_open_gives_no_rule():
    bars = market(pairs=0, prices="trades", artefact="bad_prints", correlation=0.7, seed=2)

    found = fitted(bars, ExecutionSettings())

    assert not found.rules.rules
    assert "are withheld" in found.warnings[-1]


def test_a_target_that_was_stale_for_a_bar_is_worth_nothing():
    bars = market(assets=2, pairs=0, correlation=0.9)
    close, volume = bars.close.copy(), bars.volume.copy()
    for row in np.flatnonzero(np.abs(bars.returns()[:-1, 0]) > 7e-4):
        close[row, 1], volume[row, 1] = close[row - 1, 1], 0
    bars = replace(bars, close=close, volume=volume, bid=None, ask=None, open=None)
    rules = fitted(bars, FEES.model_copy(update={"fill": "close"})).rules  # Which withholds none.

    assert not fitted(bars).rules.rules
    assert max(rule.lambda_ for rule in rules.rules) > 0.2
    assert max(rule.gain_bps for rule in rules.rules) < 1
    assert not signals(bars, rules)


def test_an_effect_is_not_credited_on_the_days_that_selected_it():
    """The effect is there in the first quarter of the days alone."""
    strong, none = (market(assets=2, days=40, pairs=1, effect=effect, seed=1) for effect in (10, 0))
    returns = np.where((np.arange(len(none)) < 10 * 450)[:, None], strong.returns(), none.returns())
    close = 100 * np.cumprod(1 + np.nan_to_num(returns), axis=0)
    bars = replace(none, close=close, bid=close - 0.005, ask=close + 0.005, open=None)
    found = fit(bars, RESEARCH, trigger_quantile=0.99)

    def traded(folds):
        return signals(bars, ready_to_trade(replace(found, _folds=folds), bars, STRATEGY, FEES).rules)

    assert traded((found.rules,) * 4)
    assert not traded(fitted(bars)._folds)


def test_under_t_plus_1_a_days_purchases_count_as_one_and_nothing_is_sold_short():
    venue = ExecutionSettings(fee_bps=1, t_plus_1=True, long_only=True)
    short, long = (market(pairs=2, effect=40, days=days) for days in (8, 24))

    assert not signals(short, fitted(short, venue).rules)  # Eight days are too few to trust.
    assert {(s.target, s.direction) for s in signals(long, fitted(long, venue).rules)} == {("SIM04", 1)}


def test_one_training_day_leaves_nothing_to_judge_by_and_says_so():
    bars = market(pairs=1, effect=10, days=1, trigger_quantile=0.9)
    research = ResearchSettings(tail_quantile=0.9, placebo=False)

    found = fit_for_trading(
        bars, research, StrategySettings(name="expected_gain", trigger_quantile=0.9), FEES
    )

    assert found.rules.rules
    assert not signals(bars, found.rules)
    assert "train on more days" in found.warnings[-1]


def test_the_order_of_the_symbols_changes_nothing():
    bars = market(pairs=1, effect=4, market_effect=2, correlation=0.6, days=8)
    turned = bars.select(bars.symbols[::-1])
    rules = fitted(bars).rules

    assert fitted(turned).rules.id == rules.id
    assert signals(turned, rules) == signals(bars, rules) != []
