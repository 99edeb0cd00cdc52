"""A fit's result files, and its report: the verdict first, then the effects, then the pairs behind them."""

from pathlib import Path

import numpy as np
import pandas as pd

from tailedge._pair_file import write_pairs
from tailedge._reports.fit.effects import add_effects
from tailedge._reports.fit.excerpt import excerpt
from tailedge._reports.fit.run import FitRun, bootstrap_finding, scope
from tailedge._reports.page import Page
from tailedge.backtest.bootstrap import Bootstrap
from tailedge.backtest.verdict.display import number
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.mixed_rows import aligned_returns
from tailedge.core.phrases import counted
from tailedge.core.storage.tables import json_text, write_csv
from tailedge.errors import DataError
from tailedge.research.figures.ball import plot_ball
from tailedge.research.figures.network import NETWORK_ARROWS, plot_network
from tailedge.research.figures.pair_table import strongest_first
from tailedge.research.figures.pairs import plot_lambda, pvalue_histogram
from tailedge.research.fitting import wording
from tailedge.research.fitting.market import tail_dependence
from tailedge.research.stats.serial import LIMITS, autocorrelation, extremogram, settled_lag
from tailedge.research.stats.tail_index import TailIndices, tail_indices

_FANS = {"gross": "Before costs", "net": "After costs"}
_LAGS = 30
_STABILITY_ASSETS = 8
_STABILITY_QUANTILES = np.linspace(0.98, 0.999, 20)
_REPLICATES = 200
_PAIR_COLUMNS = [
    *("leader", "side", "target", "direction", "hold", "lambda", "p_value", "horizon_p_value", "q_value"),
    *("selected", "recovered", "kind", "effect", "triggers", "gain_bps", "dropped"),
    *("lambda_mean", "lambda_std", "selected_share"),
]


def write_results(run: FitRun, folder: Path, progress: Progress = silent) -> None:
    write_pairs(run.table, folder / run.pair_file, progress)
    progress("Writing results", 0, 2)
    (folder / "rules.json").write_bytes(run.fit.rules.to_json().encode())
    (folder / "summary.json").write_text(json_text(run.summary), encoding="utf-8", newline="\n")
    if run.bootstrap is not None:
        write_csv(run.bootstrap.pairs, folder / "bootstrap-pairs.csv")
        write_csv(run.bootstrap.replicates.reset_index(), folder / "bootstrap-replicates.csv")
        write_csv(run.bootstrap.profit.stack("replicate").reset_index(), folder / "bootstrap-profit.csv")
    progress("Writing results", 1, 2)
    write_report(run, folder / "report.html")
    progress("Writing results", 2, 2)


def write_report(run: FitRun, path: Path) -> None:
    page = Page("Efficient Tail Hypothesis", scope(run), simulated=run.bars.simulated)
    summary = run.summary
    caveats = [wording.NOT_PROFIT] if summary["selected"] else []
    page.banner(wording.answer(summary), wording.findings(summary, run.fit.pairs), caveats)
    page.notes(run.fit.warnings, warning=True)
    if summary["pairs"]:
        symbols = list(run.bars.symbols)
        pairs, on_ball = excerpt(run.table, symbols, summary.get("planted", {}).get("pairs", []))
        rows, aligned = aligned_returns(run.bars)
        returns = pd.DataFrame(aligned, run.bars.index[rows], symbols)
        cut = summary["assets"] > len(symbols)
        subset = (
            f" Shown for the {len(symbols)} assets of the strongest pairs, out of {summary['assets']:,}."
            * cut
        )
        add_effects(page, run)
        _add_power(page, summary["detectable_bps"])
        _add_pairs(page, run, pairs, subset)
        _add_balls(page, run, on_ball, returns, subset)
        if run.bootstrap is not None:
            _add_bootstrap(page, run.bootstrap)
        _add_assets(page, returns, summary, subset)
    _add_inputs(page, run)
    page.write(path)


def _add_power(page: Page, detectable: dict[str, float | None]) -> None:
    page.section(
        "What could have been found",
        "Effects were planted in these bars and searched for. One pair with this gain a signal, spread "
        "evenly over so many bars, is found four times in five. A smaller one is not ruled out.",
    )
    page.stats((counted(int(h), "bar"), number(bps, ",.1f", " bp"), "") for h, bps in detectable.items())


def _add_headline_figures(page: Page, run: FitRun) -> None:
    summary, placebo = run.summary, run.summary["placebo"]
    kept = "Targets with a forecast" if run.fit.rules.linear else "Rules"
    by_chance = f"{wording.chance(summary['expected_by_chance'])} expected by chance"
    page.stats(
        [
            ("Market p-value", wording.p_value(summary["market_p_value"]), "over the whole search"),
            ("Pairs tested", f"{summary['pairs']:,}", f"on {summary['rows']:,} rows"),
            ("Significant", f"{summary['significant']:,}", by_chance),
            (kept, f"{run.fit.rules.size:,}", f"rule set {summary['rules']}"),
            ("Under p = 0.01", f"{summary['below_1_percent'] / summary['pairs']:.1%}", "1% by chance"),
            ("Placebo under p = 0.01", f"{placebo['share']:.1%}" if placebo else "not run", "1% by chance"),
        ]
    )


def _add_pairs(page: Page, run: FitRun, pairs: pd.DataFrame, subset: str) -> None:
    found, pvalues = run.summary["significant"], run.table.pvalues
    page.section(
        "Pairs",
        "A pair is a leader's extreme gains (up) or losses (down), and a target's return after them. λ is "
        "about the next bar. It runs from −1 to 1: above zero the target tends to rise, below zero to fall.",
    )
    _add_headline_figures(page, run)
    arrows = f" The strongest {NETWORK_ARROWS} of {found:,} are drawn." * (found > NETWORK_ARROWS)
    caption = f"An arrow runs from leader to target of a significant pair. Larger assets lead more.{arrows}"
    page.figure(plot_network(pairs), "Who leads whom", caption, half=True, height=500)
    caption = "Flat in an efficient market. Evidence against it is a peak at the left edge."
    histogram = pvalue_histogram(pvalues.values, pvalues.pairs)
    page.figure(histogram, "p-values of λ, for all pairs", caption, half=True, height=500)

    hidden = [] if (pairs["dropped"] != "").any() else ["dropped"]
    caption = (
        "Click a heading to sort. p tests λ, and q is corrected for the whole search. The gain is that of "
        f"the mean training trigger, before costs. All pairs are in {run.pair_file}."
    )
    page.table(
        pairs.filter(_PAIR_COLUMNS).drop(columns=hidden), "Strongest pairs", caption, total=len(run.table)
    )
    planted = run.summary.get("planted", {}).get("pairs")
    if found:
        caption = "A co-directional target follows the leader's move; a contrarian one goes against it."
        page.table(_classes(pairs), "Significant pairs by kind", caption, half=bool(planted))
    if planted:
        truth = pd.DataFrame(planted).merge(pairs[["leader", "side", "target", "lambda", "p_value"]], "left")
        page.table(truth.filter(_PAIR_COLUMNS), "Planted pairs", "The simulation's truth.", half=bool(found))
    page.figure(plot_lambda(pairs), "λ for each pair", f"A dot marks a significant pair.{subset}")


def _classes(pairs: pd.DataFrame) -> pd.DataFrame:
    found = pairs[pairs["significant"]]
    counts = pd.crosstab([found["kind"], found["effect"]], found["side"])
    counts = counts.reindex(columns=["up", "down"], fill_value=0).reset_index()
    return counts.set_axis(["Kind", "Effect", "After gains", "After losses"], axis="columns")


def _add_balls(page: Page, run: FitRun, pairs: pd.DataFrame, returns: pd.DataFrame, subset: str) -> None:
    page.section(
        "Extremal ball",
        "Each point is a pair. The further from the top, the more often its extremes come together. On the "
        "dashed line they tell nothing of direction. Click a ball, then drag to turn and scroll to zoom.",
    )
    total = run.summary["pairs"]
    sampled = f" {len(pairs):,} of {total:,} pairs: the strongest, and a sample of the rest."
    caption = "The pairs that were tested." + sampled * (total > len(pairs))
    page.figure(plot_ball(pairs), "One bar later", caption, half=True, height=500)
    # The fit's own step, since `auto` might choose another for these assets.
    research = run.config.research.model_copy(
        update={"thinning": run.summary["thinning"], "leaders": (), "targets": ()}
    )
    try:
        together = tail_dependence(returns, lag=0, settings=research)
    except DataError:
        return
    if len(together):
        caption = f"Moves within one bar cannot be traded, and are not tested.{subset}"
        page.figure(plot_ball(together), "In the same bar", caption, half=True, height=500)


def _add_bootstrap(page: Page, bootstrap: Bootstrap) -> None:
    page.section("Bootstrap", bootstrap_finding(bootstrap.summary))
    curves = [name for name in bootstrap.curves if name != "net" or bootstrap.summary["has_costs"]]
    for name in curves:
        title = _FANS.get(name, f"The paper's accounting, p < {name}")
        caption = (
            "As a share of the capital." if name in _FANS else "One unit on every signal, without costs."
        )
        page.figure(bootstrap.plot(name), title, caption, half=len(curves) > 1)
    caption = "From the bars before the split, so λ differs from above. All are in bootstrap-pairs.csv."
    pairs = strongest_first(bootstrap.pairs).filter(_PAIR_COLUMNS)
    page.table(pairs, "Strongest pairs across the refits", caption)


def _add_assets(page: Page, returns: pd.DataFrame, summary: wording.Summary, subset: str) -> None:
    settings = summary["settings"]
    page.section("Assets", f"Each asset's raw returns. Intervals and bands are 95% bootstrap ones.{subset}")
    indices = tail_indices(returns, settings["hill_quantile"], replicates=_REPLICATES, seed=settings["seed"])
    caption = f"Hill estimates beyond the {settings['hill_quantile']} quantile. Lower is heavier."
    page.figure(indices.plot(), "Tail indices", caption + _medians(indices))

    some = np.linspace(0, returns.shape[1] - 1, min(returns.shape[1], _STABILITY_ASSETS)).astype(int)
    stability = tail_indices(
        returns.iloc[:, some], _STABILITY_QUANTILES, replicates=_REPLICATES, seed=settings["seed"]
    ).plot()
    caption = (
        "The index against the quantile where the tail starts. A power-law tail gives a level line; "
        "a saw-tooth comes from the price tick."
    )
    page.figure(stability, "Threshold stability", caption)

    for measure, meaning in (
        (autocorrelation, "A return's correlation with the asset's later ones."),
        (extremogram, "The chance that one of the largest 1% of moves is followed by another."),
    ):
        dependence = measure(returns, min(_LAGS, len(returns) - 1), seed=settings["seed"])
        limit = LIMITS[dependence.measure]
        lag = settled_lag(dependence, limit)
        fades = f"stays under {limit} from lag {lag}" if lag else f"is still over {limit} at the last lag"
        caption = f"{meaning} The assets' median {fades}. The band is the median of their bands."
        page.figure(dependence.plot(), dependence.measure.capitalize(), caption, half=True)


def _medians(indices: TailIndices) -> str:
    gains, losses = pd.DataFrame(indices.estimate[:, :, 0]).median()
    return f" The median is {gains:.1f} for gains and {losses:.1f} for losses." * bool(
        np.isfinite(gains + losses)
    )


def _add_inputs(page: Page, run: FitRun) -> None:
    page.section("Inputs")
    if run.fit.set_aside:
        page.table(pd.DataFrame(run.fit.set_aside.items(), columns=["Asset", "Reason"]), "Set aside")
    method = [(f"research.{key}", str(value)) for key, value in run.summary["settings"].items()]
    method = [(key.replace("research.trigger_", "strategy.trigger_"), value) for key, value in method]
    page.listing("Method", "\n".join(f"{key}: {value}" for key, value in method))
    page.settings("Settings", run.config)
