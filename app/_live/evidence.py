"""The backtest's verdict on the settings that a service is about to run."""

from pathlib import Path

from tailedge._config.model import Config
from tailedge.backtest.sweep.store import FOLDER, SweepStore, code_digest
from tailedge.backtest.sweep.trial import Trial
from tailedge.backtest.verdict.tries import label_among
from tailedge.core.phrases import counted
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.evidence import Evidence


def find_evidence(config: Config, rules: RuleSet | None) -> Evidence:
    """A final test outweighs other runs, and else the latest does. Every try since then counts against it."""
    refit, walk = config.refit, config.walk_forward
    windows = walk.model_copy(update={"train": refit.train or walk.train, "test": refit.every or walk.test})
    trial, judged = Trial.of(config.model_copy(update={"walk_forward": windows}), rules=rules), []
    # A service that learns from its recording alone does not say which market that is.
    named = bool(config.data.path or config.data.simulate)
    for store in map(SweepStore, _results_folders(config)):
        market = store.market(config.data)
        judged += [
            (one, store, path.stat().st_mtime_ns)
            for path, one in store.outcomes.items()
            if one.trading == trial.trading and (one.market == market or not named)
        ]
    if not judged:
        advice = "Run `tailedge backtest` on this config, or name its results folder in live.results."
        return Evidence(text=f"No backtest of these settings on these data was found. {advice}")
    # Of runs that differ only in their days or risk limits, the one with the service's own comes first.
    outcome, store, _ = max(judged, key=lambda one: (one[0].final, one[0].settings == trial.identity, one[2]))
    trials = store.count([outcome]) + (0 if outcome.final else max(outcome.earlier, trial.earlier))
    label, backtest = label_among(outcome, trials), f"The backtest of these settings in {store.results}"
    if label == "edge" and not (named and outcome.code == code_digest(config.strategy)):
        return Evidence(text=f"{backtest} may be of other data, or of other code for the strategy.")
    days = counted(len(outcome.days), "held-out day" if outcome.final else "day")
    among = f", among {trials:,} settings tried" * (trials > 1)
    return Evidence(label, f"{backtest} gave `{label}` on {days}{among}.")


def _results_folders(config: Config) -> list[Path]:
    if config.live.results:
        return list(config.live.results)
    homes = dict.fromkeys([config._folder, Path.cwd()])
    patterns = [f"{'*/' * depth}{FOLDER}" for depth in range(3)]
    return [found.parent for home in homes for pattern in patterns for found in sorted(home.glob(pattern))]
