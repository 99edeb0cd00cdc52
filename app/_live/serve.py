"""From a whole config to a running service."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tailedge._config.model import Config
from tailedge._config.secrets import require_secrets
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.evidence import Standard
from tailedge.signals.live.observer import Observer
from tailedge.signals.live.setup import Setup


def live_setup(config: Config) -> Setup:
    """Refits follow `walk_forward` unless `refit` says otherwise, so that live equals the backtest."""
    refit, walk = config.refit, config.walk_forward
    train = refit.train or walk.train
    return Setup(
        data=config.data,
        research=config.research,
        strategy=config.strategy,
        execution=config.execution,
        risk=config.risk,
        live=config.live,
        refit=refit,
        train=train,
        window=train if refit.train and walk.mode == "rolling" else walk.window_days,
        every=None if refit.schedule else refit.every or walk.test,
        feed_start=config.feed.start,
        standard=Standard(config.verdict.level, config.verdict.min_days, config.verdict.min_active_days),
    )


def serve(
    config: Config,
    *,
    stopped: Callable[[], bool],
    rules: RuleSet | None = None,
    until_end: bool = False,
    observers: Sequence[Observer] = (),
) -> None:
    """Run the service with its paper account, status page and alerts."""
    # The commands that only read the state have no use for sockets or a web server.
    from tailedge._live.evidence import find_evidence
    from tailedge.signals.live.operate.monitor import Monitor
    from tailedge.signals.live.service.run import run_service

    require_secrets(config, ["live", "alerts"])
    setup = replace(live_setup(config), evidence=find_evidence(config, rules))
    observers = [Monitor(setup, config.alerts), *observers]
    run_service(setup, rules=rules, observers=observers, stopped=stopped, until_end=until_end)
