"""What is known of the service's settings: the backtest's verdict, and that of the paper record."""

from dataclasses import dataclass, field
from math import sqrt
from statistics import NormalDist
from typing import NamedTuple

from tailedge.core.phrases import counted
from tailedge.execution.guards.shortfall import ShortfallTest
from tailedge.wire.messages import Label


@dataclass(frozen=True)
class Evidence:
    label: Label = "untested"
    text: str = "No backtest of these settings was found. Run `tailedge backtest` on this config."
    """One or two sentences for people, on where the label comes from."""


class Standard(NamedTuple):
    """How much evidence the config's `verdict` section asks for."""

    level: float
    min_days: int
    min_active_days: int


@dataclass
class PaperRecord:
    """The paper account's finished trading days. Its tests may be read every day.

    Each asks whether earning nothing falls short of the day's profit, which is a share of the capital.
    """

    days: int = 0
    net: float = 0.0
    gross: float = 0.0
    net_test: ShortfallTest = field(default_factory=ShortfallTest)
    gross_test: ShortfallTest = field(default_factory=ShortfallTest)
    flattered: bool = False
    """Whether any fill was free or not attainable. A later edit of the settings does not undo it."""

    def add_day(self, net: float, gross: float) -> None:
        self.days, self.net, self.gross = self.days + 1, self.net + net, self.gross + gross
        if net or gross:
            self.net_test.add_day(net, 0.0, 1)
            self.gross_test.add_day(gross, 0.0, 1)

    def verdict(self, standard: Standard, backtest: Label, *, replayed: bool = False) -> Evidence:
        label, why = self._judge(standard, backtest)
        days = f"{counted(self.days, 'finished day')}, {self.net_test.days:,} of them traded"
        seen = " Replayed days are no new evidence if the backtest has seen them." * replayed
        return Evidence(label, f"{self.net:+.2%} after costs in {days}. {why}{seen}")

    def _judge(self, standard: Standard, backtest: Label) -> tuple[Label, str]:
        (level, min_days, min_active_days), traded = standard, self.net_test.days
        if self.days < min_days or traded < min_active_days:
            return "too little data", f"A verdict needs {min_days} days, {min_active_days} of them traded."
        # A test caps what one day can take from it, so it may outlive a loss that took the whole profit.
        if self.net > 0 and self.net_test.evidence * level >= 1:
            if self.flattered:
                return "unproven", "That is significant, but not all fills were attainable with stated costs."
            if backtest != "edge":
                return "unproven", "That is significant, but paper fills prove no more than a backtest's."
            return "edge", "That is unlikely to be luck, and the backtest agrees."
        if self.net > NormalDist().inv_cdf(1 - level) * sqrt(self.net_test.squares):
            return "too little data", "That would pass a single test. One that is read daily needs more days."
        if self.gross > 0 and self.gross_test.evidence * level >= 1:
            return "gross only", f"Only the {self.gross:+.2%} before costs is significant."
        return "no edge", "No profit is significant, before or after costs."
