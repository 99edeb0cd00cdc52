"""How a backtest's profit depends on costs, delay, its best days and each rule."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict._delays import Delayed
from tailedge.backtest.verdict._markout import TickPrices, markout
from tailedge.backtest.verdict.inference import total_estimate
from tailedge.backtest.walk_forward._simulation import RULE, Simulation
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Flags

_COST_STEPS = 9
_BEST_DAYS = (0, 1, 2, 3, 5, 10, 20)

_Key = tuple[str, str, str, int]


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Tables over all traded days, for the account that the backtest reports.

    Returns are shares of the capital; `low` and `high` bound an interval.

    Attributes
    ----------
    cost_bps
        What was paid on each side, on average. None without trades.
    costs
        The total return at flat costs a side.
    delays
        The gain a signal and the total returns, with the same signals filled after other delays.
    concentration
        The total returns without their best days.
    survival
        For each window its rules, and how many of the window before it kept.
    survival_rate, fresh_survival_rate
        The share of rules found again by the next fit, and by the first fit that shares no training day.
    rules
        For each rule its mean gain in training and when traded, and its part of the gross return.
    markout
        The targets' mean move in the signals' direction, by seconds from the trigger's close.
    """

    cost_bps: float | None
    costs: pd.DataFrame
    delays: pd.DataFrame
    concentration: pd.DataFrame
    survival: pd.DataFrame
    survival_rate: float | None
    fresh_survival_rate: float | None
    rules: pd.DataFrame
    markout: pd.DataFrame

    @property
    def training_bps(self) -> float | None:
        """The rules' mean training gain, weighted as their traded gain is: by signals."""
        known = self.rules[self.rules["training_bps"].notna() & (self.rules["signals"] > 0)]
        return float(np.average(known["training_bps"], weights=known["signals"])) if len(known) else None

    def at_delay(self, delay: int, column: str) -> float | None:
        """One cell of `delays`; None if that delay was not tried, or left no signal."""
        value = self.delays.set_index("delay")[column].dropna().get(delay)
        return None if value is None else float(value)

    def _to_json(self) -> dict[str, Any]:
        return {
            "cost_bps": self.cost_bps,
            "by_cost": records(self.costs),
            "by_delay": records(self.delays),
            "without_best_days": records(self.concentration),
            "rule_survival": self.survival_rate,
            "rule_survival_on_fresh_data": self.fresh_survival_rate,
            "training_bps_per_signal": self.training_bps,
            "by_rule": records(self.rules),
            "markout": records(self.markout),
        }


def records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """Rows for JSON, with None for whatever is missing or infinite."""
    finite = frame.replace([np.inf, -np.inf], np.nan)
    return finite.astype(object).where(finite.notna(), None).to_dict("records")


def diagnose(
    simulation: Simulation,
    signals: pd.DataFrame,
    settings: VerdictSettings,
    delays: dict[int, Delayed],
    ticks: TickPrices | None,
) -> Diagnostics:
    windows, paid = simulation.windows, simulation.paid_bps
    return Diagnostics(
        cost_bps=paid,
        costs=_by_cost(simulation, paid, settings),
        delays=_by_delay(delays, signals, simulation.tested_days, settings),
        concentration=_without_best_days(simulation.daily),
        survival=_survival(simulation),
        survival_rate=_share_found_again(list(pairwise(windows))),
        fresh_survival_rate=_share_found_again(_disjoint_pairs(windows)),
        rules=_rule_table(windows, signals.assign(profit=simulation.signal_profits)),
        markout=markout(simulation, signals, settings.level, ticks),
    )


def _by_cost(simulation: Simulation, paid: float | None, settings: VerdictSettings) -> pd.DataFrame:
    rows = []
    if paid is not None:
        daily = simulation.daily[simulation.tested_days | (simulation.daily["turnover"] > 0)]
        gross, turnover = daily["gross"].to_numpy(), daily["turnover"].to_numpy()
        highest = max(2 * (simulation.break_even_bps or 0), 1.25 * paid) or 1.0
        for cost in np.union1d(np.linspace(0, highest, _COST_STEPS), paid).tolist():
            total = total_estimate(gross - cost * 1e-4 * turnover, settings)
            # No account loses more than its capital.
            rows.append((cost, *np.maximum([total.value, total.low, total.high], -1)))
    return pd.DataFrame(rows, columns=["cost_bps", "total_return", "low", "high"])


def _by_delay(
    runs: dict[int, Delayed], signals: pd.DataFrame, tested: Flags, settings: VerdictSettings
) -> pd.DataFrame:
    rows = []
    for delay, (gains, gross_return, net_return) in runs.items():
        held = int(np.isfinite(gains).sum())
        daily = np.bincount(signals["day"], np.nan_to_num(gains), len(tested)).astype(np.float64)[tested]
        mean = total_estimate(daily, settings).scaled(1e4 / held if held else np.nan)
        rows.append((delay, held, mean.value, mean.low, mean.high, gross_return, net_return))
    columns = ["delay", "signals", "gross_bps", "low", "high", "gross_return", "net_return"]
    return pd.DataFrame(rows, columns=columns)


def _without_best_days(daily: pd.DataFrame) -> pd.DataFrame:
    gross, net = (np.sort(daily[name].to_numpy())[::-1] for name in ("gross", "net"))
    counts = [count for count in _BEST_DAYS if 2 * count <= len(daily)]
    rows = [(count, gross[count:].sum(), net[count:].sum()) for count in counts]
    return pd.DataFrame(rows, columns=["days_removed", "gross_return", "net_return"])


def _keys(window: Window) -> set[_Key]:
    rules = window.rules.rules if window.rules else ()
    return {(rule.leader, rule.side, rule.target, rule.direction) for rule in rules}


def _survival(simulation: Simulation) -> pd.DataFrame:
    found = [_keys(window) for window in simulation.windows]
    return pd.DataFrame(
        {
            "day": simulation.bars.days[[window.start for window in simulation.windows]],
            "rules": [window.rules.size if window.rules else 0 for window in simulation.windows],
            "kept": [0, *(len(before & keys) for before, keys in pairwise(found))],
        }
    )


def _disjoint_pairs(windows: tuple[Window, ...]) -> list[tuple[Window, Window]]:
    """Each window with the first that trains on none of its rows: overlap keeps chance rules alive."""
    later = np.searchsorted([window.train_start for window in windows], [window.start for window in windows])
    pairs = [(window, windows[at]) for window, at in zip(windows, later, strict=True) if at < len(windows)]
    return [(window, other) for window, other in pairs if other is not window]


def _share_found_again(pairs: list[tuple[Window, Window]]) -> float | None:
    rules = sum(len(_keys(first)) for first, _ in pairs)
    return sum(len(_keys(first) & _keys(second)) for first, second in pairs) / rules if rules else None


def _rule_table(windows: tuple[Window, ...], signals: pd.DataFrame) -> pd.DataFrame:
    fitted = pd.DataFrame(
        [
            (rule.leader, rule.side, rule.target, rule.direction, rule.gain_bps)
            for window in windows
            for rule in (window.rules.rules if window.rules else ())
        ],
        columns=[*RULE, "gain_bps"],
    ).astype({**signals.dtypes[RULE].to_dict(), "gain_bps": float})
    trained = fitted.groupby(RULE).agg(windows=("gain_bps", "size"), training_bps=("gain_bps", "mean"))
    traded = (
        signals.assign(bps=signals["gain"] * 1e4)
        .groupby(RULE)
        .agg(
            signals=("row", "size"),
            days=("day", "nunique"),
            traded_bps=("bps", "mean"),
            gross_return=("profit", "sum"),
        )
    )
    table = trained.reset_index().merge(traded.reset_index(), on=RULE, how="outer")
    counts = {"windows": int, "signals": int, "days": int}
    table = table.fillna(dict.fromkeys([*counts, "gross_return"], 0)).astype(counts)
    return table.sort_values("gross_return", ascending=False, kind="stable", ignore_index=True)
