"""On simulated data the truth is known: which planted pairs did the fits recover?"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import Any

from tailedge._config.model import Config
from tailedge.core.bars import Bars
from tailedge.core.phrases import TRADES, counted
from tailedge.feeds.clean.selection import SymbolFilter
from tailedge.feeds.simulate import pair_sizes, planted_pairs
from tailedge.research.rules.rule_set import RuleSet
from tailedge.strategies.settings import LINEAR


def planted_summary(config: Config, bars: Bars, rule_sets: Sequence[RuleSet]) -> dict[str, Any]:
    """The `planted` entry of a `summary.json`. Empty unless pairs were sought in bars simulated here."""
    market = config.data.simulate
    if market is None or not bars.simulated or not rule_sets or config.strategy.name == LINEAR:
        return {}
    leaders, targets = (
        set(filter(SymbolFilter(names), bars.symbols))
        for names in (config.research.leaders, config.research.targets)
    )
    windows = Counter(
        key
        for rule_set in rule_sets
        for key in {(rule.leader, rule.side, rule.target, rule.direction) for rule in rule_set.rules}
    )
    planted = [pair for pair, size in zip(planted_pairs(market), pair_sizes(market), strict=True) if size]
    pairs = [
        {**asdict(pair), "recovered": astuple(pair) in windows, "windows": windows[astuple(pair)]}
        for pair in planted
        if pair.leader in leaders and pair.target in targets
    ]
    recovered = sum(pair["recovered"] for pair in pairs)
    truth = {"pairs": pairs, "recovered": recovered, "other_rules": len(windows) - recovered}
    return {"planted": truth | {"market_effect": market.market_effect, "untested": len(planted) - len(pairs)}}


def planted_lines(summary: dict[str, Any], most: int = 10) -> list[tuple[str, bool]]:
    """One line for each planted pair and whether it was missed, the missed ones first."""
    pairs = sorted(summary.get("planted", {}).get("pairs", []), key=lambda pair: pair["recovered"])
    lines = []
    for pair in pairs[:most]:
        found = "recovered"
        if "windows" in summary:
            found = f"found in {pair['windows']} of {counted(summary['windows'], 'window')}"
        trade = f"{pair['leader']} {pair['side']:4} -> {TRADES[pair['direction']]:4} {pair['target']}"
        lines.append((f"{trade}: {found if pair['recovered'] else 'MISSED'}", not pair["recovered"]))
    return lines + [(f"and {len(pairs) - most} more in the report", False)] * (len(pairs) > most)
