"""Run the trials that share one set of bars, fitting each distinct window once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import msgspec
import pandas as pd

from tailedge.backtest._metrics import performance
from tailedge.backtest.compute import compute_each, for_strategies
from tailedge.backtest.settings import ComputeSettings
from tailedge.backtest.sweep.store import Outcome, StoredFit, SweepStore, code_digest, data_digest, digest
from tailedge.backtest.sweep.trial import Trial
from tailedge.backtest.verdict import wording
from tailedge.backtest.verdict._assessment import Assessment, assess
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import (
    FitTask,
    Window,
    fit_each,
    fit_tasks,
    plan_windows,
    select_for_trading,
)
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress
from tailedge.core.notices import Notice
from tailedge.core.storage.tables import json_text
from tailedge.errors import InputError
from tailedge.execution.guards.price_check import check_prices
from tailedge.research.fitting.window import Fit
from tailedge.research.rules.rule_set import RuleSet
from tailedge.strategies.build import build_strategy, needs_rules
from tailedge.strategies.settings import BUILT_IN, EXPECTED_GAIN


@dataclass
class WorkCounts:
    """How many fits and trials a sweep ran, and how many stored trials it reused."""

    fits_run: int = 0
    trials_run: int = 0
    trials_reused: int = 0


def run_trials(
    bars: Bars,
    trials: Sequence[Trial],
    store: SweepStore,
    done: WorkCounts,
    compute: ComputeSettings | None,
    progress: Progress,
) -> list[Outcome]:
    """Each trial's outcome. Every fit and trial is stored the moment that it is finished."""
    data, plans = data_digest(bars), [_plan(bars, trial) for trial in trials]
    strategies = {trial.strategy.name: trial.strategy for trial in trials}
    code = {name: code_digest(strategy) for name, strategy in strategies.items()}
    keys = [trial.key(data, code[trial.strategy.name]) for trial in trials]
    outcomes = {key: outcome for key in keys if (outcome := store.get(Outcome, key))}
    done.trials_reused += len(outcomes)
    pending = [entry for entry in zip(keys, trials, plans, strict=True) if entry[0] not in outcomes]

    def fit_key(trial: Trial, task: FitTask) -> str:
        extras = trial.strategy.name == EXPECTED_GAIN, task.research.placebo, task.power
        return digest(data, trial.fit_settings, task.window.train_start, task.window.start, extras)

    jobs = [
        (trial, {fit_key(trial, task): task for task in fit_tasks(plan, trial.research, trial.strategy)})
        for _, trial, plan in pending
    ]
    needed = {
        key: task for trial, tasks in jobs if needs_rules(trial.strategy) for key, task in tasks.items()
    }
    fits = {key: fit for key in needed if (fit := store.get(StoredFit, key))}
    missing = [key for key in needed if key not in fits]
    for position, window in fit_each(bars, [needed[key] for key in missing], compute, progress=progress):
        fits[missing[position]] = _stored(window)
        store.put(missing[position], fits[missing[position]])
        done.fits_run += 1

    compute = for_strategies(compute, strategies)
    finished = compute_each(_run, (bars, fits), jobs, compute, label="Running trials", progress=progress)
    seen = store.note_bars(bars)
    for position, outcome in finished:
        key, trial, _ = pending[position]
        outcomes[key] = store.add(key, outcome, trial.data, bars=seen, code=code[trial.strategy.name])
        done.trials_run += 1
    return [outcomes[key] for key in keys]


def _plan(bars: Bars, trial: Trial) -> list[Window]:
    """The trial's windows. Its mistakes show here, before any long work."""
    with _naming_in_errors(trial):
        build_strategy(trial.strategy)
        check_prices(bars, trial.execution)
        return plan_windows(bars, trial.walk_forward)


@contextmanager
def _naming_in_errors(trial: Trial) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"sweep.grid, the trial {trial.name}: {error}") from None


def _stored(fitted: Window) -> StoredFit:
    assert fitted.fit is not None
    summary = msgspec.json.decode(json_text(fitted.fit.summary))
    return StoredFit(
        rules=fitted.fit.rules.to_json(),
        summary=summary,
        warnings=list(map(Notice.of, fitted.fit.warnings)),
        set_aside={name: Notice.of(why) for name, why in fitted.fit.set_aside.items()},
        folds=[rules.to_json() for rules in fitted.fit._folds],
    )


def _restored(window: Window, stored: StoredFit) -> Window:
    """The window with its fit. Of the pairs, only those that became rules were kept."""
    rules = RuleSet.from_json(stored.rules)
    pairs = rules.to_frame().assign(selected=True, dropped="")
    folds = tuple(map(RuleSet.from_json, stored.folds))
    fit = Fit(pairs, stored.summary, tuple(stored.warnings), dict(stored.set_aside), rules, folds)
    return replace(window, rules=rules, fit=fit)


def _run(shared: tuple[Bars, dict[str, StoredFit]], job: tuple[Trial, dict[str, FitTask]]) -> Outcome:
    (bars, fits), (trial, plan) = shared, job
    with _naming_in_errors(trial):
        fitted = needs_rules(trial.strategy)
        windows = [_restored(task.window, fits[key]) if fitted else task.window for key, task in plan.items()]
        windows = select_for_trading(bars, windows, trial.strategy, trial.execution)
        simulation = simulate(bars, windows, trial.strategy, trial.execution, risk=trial.risk)
        return outcome_of(trial, assess(simulation, trial.verdict))


def outcome_of(trial: Trial, found: Assessment) -> Outcome:
    run, evidence, net = found.attainable, found.evidence, found.attainable.net
    measured = performance(net.equity, run.oos.day_starts, net.capital, run.days_per_year)
    # Editing a strategy until it wins is a search too, so each result that it gave counts as a trial.
    edits = None if trial.strategy.name in BUILT_IN else found.alone.net
    return Outcome(
        **msgspec.structs.asdict(found.alone),
        identity=digest(trial.identity, run.bars.bar_ns, run.bars.symbols, edits),
        settings=trial.identity,
        trading=trial.trading,
        final=trial.final,
        earlier=trial.earlier,
        figures={
            "sharpe": measured["sharpe"],
            "total_return": measured["total_return"],
            "gross_return": run.gross.total_return,
            "max_drawdown": measured["max_drawdown"],
            "days": evidence.days,
            "signals": evidence.signals,
            "gross_bps_per_signal": run.gross_bps_per_signal,
            "break_even_bps": run.break_even_bps,
            "p_value": evidence.net.p_value,
            "placebo_p_value": evidence.placebo_p_value,
        },
        days=pd.DatetimeIndex(run.daily.index[evidence.tested]).strftime("%Y-%m-%d").tolist(),
        days_per_year=run.days_per_year,
        caveats=[*wording.caveats(found), *map(str, wording.causes(found))],
        warnings=[*(one.text for one in found.artefacts), *map(Notice.of, found.account.warnings)],
    )
