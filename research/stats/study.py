"""The paper's simulation study (section 4, appendix C): the power and size of its three tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from tailedge.core.arguments import choice, count
from tailedge.core.bars import Floats
from tailedge.core.jobs.progress import Progress, silent
from tailedge.research.kernel._scanner import Scanner
from tailedge.research.settings import Method
from tailedge.research.stats._copulas import Copula, draw_mixture
from tailedge.research.stats._pair import pair_test
from tailedge.research.stats._pareto import symmetric_pareto
from tailedge.research.stats._pvalues import run_tests

Tables = Literal["both", "power", "size"]

TESTS = ("permutation_1", "permutation_2", "t")
LEVELS = (0.01, 0.05)
PRINTED_REPETITIONS = 1000
KEYS = ["table", "copula", "parameter", "n", "q"]

_PHI = {"power": 0.7, "size": 0.5}
_ROUNDING = {"power": 0.5, "size": 0.05}  # half the last printed digit, in percent
_DRAWS_AT_ONCE = 100_000


class Design(NamedTuple):
    """One row of a printed table."""

    row: int
    table: str
    copula: Copula
    parameter: float
    n: int
    q: float


class StudyOptions(NamedTuple):
    """The settings that apply to every row of a study."""

    repetitions: int
    permutations: int
    seed: int


@dataclass(frozen=True, eq=False)
class Study:
    """Rejection rates beside the printed ones.

    Attributes
    ----------
    cells
        `table, copula, parameter, n, q, level, test`; then in percent `ours`, `printed` and the
        `standard_error` of their difference; and `agrees`, for a difference within three standard errors
        plus the printed figure's rounding.
    samples
        The `statistic` and `p_value` of each test on each simulated sample.
    """

    cells: pd.DataFrame
    samples: pd.DataFrame
    repetitions: int

    @property
    def agreement(self) -> float:
        """The share of cells that agree with the printed tables."""
        return float(self.cells["agrees"].mean())

    def to_frame(self) -> pd.DataFrame:
        """The cells."""
        return self.cells.copy()

    def plot(self) -> Any:
        """A Plotly figure of our rejection rates against the printed ones."""
        from tailedge.research.figures._study import agreement_figure

        return agreement_figure(self.cells)

    def plot_pvalues(self, n: int = 10_000, q: float = 0.99) -> Any:
        """The paper's figure of p-values against the rank of |λ|, for one sample size and quantile."""
        from tailedge.research.figures._study import rank_figure

        return rank_figure(self.samples, n, q)


def simulation_study(
    tables: Tables = "both",
    repetitions: int = 1000,
    permutations: int = 1000,
    seed: int = 0,
    *,
    progress: Progress = silent,
) -> Study:
    """Simulate every cell of the paper's power table, its two size tables, or both.

    Each sample gets the permutation test with either estimator, by the paper's own p-value, and the t-test.

    Parameters
    ----------
    repetitions
        Samples for each row of a table. The paper has 1,000.
    permutations
        Sign flips for each permutation test. The paper has 1,000.

    Examples
    --------
    >>> len(simulation_study("power", repetitions=5).cells)
    96
    """
    options, designs = plan_study(tables, repetitions, permutations, seed)
    outcomes = []
    for design in designs:
        outcomes.append(run_design(options, design))
        progress("Simulating", len(outcomes), len(designs))
    return collect_study(designs, outcomes)


def plan_study(
    tables: Tables, repetitions: int, permutations: int, seed: int
) -> tuple[StudyOptions, list[Design]]:
    choice("tables", tables, ("both", "power", "size"))
    options = StudyOptions(
        count("repetitions", repetitions, 1), count("permutations", permutations, 1), count("seed", seed)
    )
    designs = [Design(*row) for row in _printed()[KEYS].itertuples(name=None)]
    return options, [design for design in designs if tables in ("both", design.table)]


def run_design(options: StudyOptions, design: Design) -> Floats:
    """The statistic and p-value of each test, in shape (repetitions, tests, 2). Rows share no draws."""
    rng = np.random.default_rng([options.seed, design.row])
    batch = max(1, _DRAWS_AT_ONCE // design.n)
    outcomes = []
    for done in range(0, options.repetitions, batch):
        size = min(batch, options.repetitions - done)
        uniform = draw_mixture(design.copula, design.parameter, size * design.n, _PHI[design.table], rng)
        x, y = symmetric_pareto.ppf(uniform).reshape(2, size, design.n)
        outcomes.append(three_tests(x, y, design.q, options.permutations, int(rng.integers(2**62))))
    return np.concatenate(outcomes)


def three_tests(x: Floats, y: Floats, q: float, permutations: int, seed: int) -> Floats:
    """What `pair_test` gives for each row of `x` with the same row of `y`."""
    # Setting up costs ten times the flips, so all the samples go through one scanner, as its diagonal.
    scanner = Scanner(x, y, (q, q), seed=seed, threads=1)
    diagonal = np.arange(len(x)) * (len(x) + 1)
    paper = Method(permutations=permutations, strict_p_values=True, adaptive=False)
    flipped = [run_tests(scanner, diagonal, replace(paper, estimator=which)) for which in (1, 2)]
    asymptotic = [pair_test(*sample, q, method="t") for sample in zip(x, y, strict=True)]
    results = [np.column_stack([found.estimates["statistic"], pvalues]) for found, pvalues in flipped]
    return np.stack([*results, np.array([(found.statistic, found.pvalue) for found in asymptotic])], axis=1)


def collect_study(designs: Sequence[Design], outcomes: Sequence[Floats]) -> Study:
    printed, repetitions = _printed(), len(outcomes[0])
    cells = pd.DataFrame(
        [
            (*design[1:], level, test, 100 * np.mean(p < level), printed.loc[design.row, f"{test}@{level}"])
            for design, outcome in zip(designs, outcomes, strict=True)
            for level in LEVELS
            for test, p in zip(TESTS, outcome[:, :, 1].T, strict=True)
        ],
        columns=[*KEYS, "level", "test", "ours", "printed"],
    )
    keys = pd.DataFrame(
        [(*design[1:], test) for design in designs for test in TESTS], columns=[*KEYS, "test"]
    )
    values = np.concatenate([outcome.transpose(1, 0, 2).reshape(-1, 2) for outcome in outcomes])
    samples = keys.loc[keys.index.repeat(repetitions)].assign(statistic=values[:, 0], p_value=values[:, 1])
    return Study(compared(cells, repetitions), samples.reset_index(drop=True), repetitions)


def compared(cells: pd.DataFrame, repetitions: int) -> pd.DataFrame:
    """Add the pooled standard error of two binomial shares, and whether they agree."""
    ours, printed = cells["ours"], cells["printed"]
    pooled = (repetitions * ours + PRINTED_REPETITIONS * printed) / (repetitions + PRINTED_REPETITIONS)
    error = np.sqrt(pooled * (100 - pooled) * (1 / repetitions + 1 / PRINTED_REPETITIONS))
    agrees = (ours - printed).abs() <= 3 * error + cells["table"].map(_ROUNDING)
    return cells.assign(standard_error=error, agrees=agrees)


def _printed() -> pd.DataFrame:
    with files("tailedge.research").joinpath("_printed_tables.csv").open(encoding="utf-8") as table:
        return pd.read_csv(table, comment="#")
