"""One fit of a whole market, here or on a cluster, with all that is said about it afterwards."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from tailedge._config.model import Config
from tailedge._reports.fit.excerpt import leading_symbols_of
from tailedge._reports.fit.run import FitRun
from tailedge._reports.planted import planted_summary
from tailedge.backtest.compute import NoSchedulerError, open_runner
from tailedge.backtest.compute.shared_bars import SharedBars
from tailedge.backtest.verdict.fit_check import fit_artefacts
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.jobs.runner import run_one
from tailedge.core.notices import Doubt
from tailedge.research.fitting.fit_job import FitJob, closes_of, source_of
from tailedge.research.fitting.roles import check_roles
from tailedge.research.fitting.window import Fit, SameBars, as_selected, run_fit, with_effects
from tailedge.research.kernel.threads import own_threads_only
from tailedge.signals.training.fitting import ready_to_trade
from tailedge.strategies.settings import EXPECTED_GAIN


@own_threads_only()
def fit_market(
    config: Config, bars: Bars | None, check_size: Callable[[int], None], progress: Progress
) -> FitRun:
    """Without `bars`, the cluster's workers read them, and this process never holds more than a few columns.

    `check_size` gets the number of pairs before they are tested, and may refuse it.
    """
    shared = SharedBars(
        config.data, config.execution.judged_latency_ms, config.risk, config.walk_forward.held_out
    )
    job = FitJob(
        shared if bars is None else source_of(bars), config.research, config.strategy.trigger_quantile
    )
    warnings: tuple[str, ...] = ()
    with ExitStack() as stack:
        try:
            run = stack.enter_context(open_runner(job, config.compute))
        except NoSchedulerError as error:
            if bars is None:
                raise
            run = stack.enter_context(open_runner(job, None))
            warnings = (Doubt("no scheduler", "The fit ran here. {error}")(error=error),)
        if bars is None:
            progress("Reading the bars on the workers", 0, 1)
            run_one(run, _check_roles, config)
            progress("Reading the bars on the workers", 1, 1)
        found, table = run_fit(
            job, run, check_size=check_size, folds=config.strategy.name == EXPECTED_GAIN, progress=progress
        )
        found = replace(found, warnings=(*warnings, *found.warnings))
        symbols = leading_symbols_of(table)
        if bars is None:
            task = found, config, symbols
            found, some, assets = run_one(SameBars(run, found.rules.fingerprint), _finish_there, task)
        else:
            found, some, assets = _finish(bars, found, config, symbols, progress)
    return FitRun(config, some, assets, found, as_selected(found, table))


def _check_roles(job: FitJob, config: Config) -> None:
    check_roles(job.bars.symbols, job.bars.symbols, config.research)


def _finish_there(job: FitJob, task: tuple[Fit, Config, list[str]]) -> tuple[Fit, Bars, int]:
    job.release()
    return _finish(job.bars, *task, silent)


def _finish(
    bars: Bars, found: Fit, config: Config, symbols: list[str], progress: Progress
) -> tuple[Fit, Bars, int]:
    """The fit as it is reported, the closes of `symbols`, and the number of symbols in all."""
    found = ready_to_trade(found, bars, config.strategy, config.execution)
    found = with_effects(found, bars, progress, config.research.threads)
    progress("Looking for artefacts", 0, 1)
    artefacts = fit_artefacts(found, bars, config.verdict)
    progress("Looking for artefacts", 1, 1)
    warnings = tuple(dict.fromkeys([*bars.warnings, *found.warnings]))
    summary = {
        **found.summary,
        "artefacts": artefacts,
        "warnings": list(warnings),
        **planted_summary(config, bars, [found.rules]),
        "fingerprint": found.rules.fingerprint,
    }
    return (
        replace(found, warnings=warnings, summary=summary),
        closes_of(bars).select(symbols),
        len(bars.symbols),
    )
