"""The format of checkpoints: what they leave out, and the steps from each format to the next.

A checkpoint holds every other attribute by its name. `tests/fixtures/checkpoint-format-N.txt` lists them, and
a test fails when the classes and that list part.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Migration(NamedTuple):
    """One step to the next format. A class is named as in the list, and as it was before the step.

    Examples
    --------
    >>> step = Migration(
    ...     renamed={"execution.account:Account": {"cash": "balance"}},
    ...     changed={"execution.account:Account": lambda saved: saved.update(interest=0.0)},
    ... )
    """

    moved: Mapping[str, str] = {}
    """A class's new name or module. With "" it is gone, and its owner's `changed` gets it as a dict."""
    renamed: Mapping[str, Mapping[str, str]] = {}
    """Attributes' new names."""
    changed: Mapping[str, Callable[[dict[str, Any]], object]] = {}
    """Adds, removes or converts an object's attributes in place, after `renamed`."""


MIGRATIONS: tuple[Migration, ...] = (
    Migration(
        changed={
            "execution.account:Account": lambda saved: saved.update(_jumps={}),
            "execution.paper:PaperAccount": lambda saved: saved.update(_jumps=[]),
            "execution.price_guard:_Suspect": lambda saved: saved.update(vouched=False),
        }
    ),
)
"""The first leads from format 1 to 2. The format that is written is one more than their number."""

# Settings, caches and what serves one bar alone. A loaded object takes these from one that was newly built
# with the same settings and rules. Its `_after_load`, if it has one, works out the others.
LEFT_OUT = {
    "execution.account:Account": "_execution _stake _default_margin",
    "execution.paper:PaperAccount": (
        "_execution _calendar _bar _longest_step _same_day_until _all_priced _all_quoted _all_counted"
    ),
    "execution.price_guard:PriceGuard": "_low _high _bounded_for",
    "core.clock:MarketClocks": "_calendar _bar",
    "research.scaling:Scaler": "_zone _gain _profile",
    "signals.live._fallback:Fallback": "execution _calendar",
    "signals.live._gate:Gate": "bar bad_prints dropped",
    "signals.live._live_engine:LiveEngine": (
        "_hold _weight _delay _bar _calendar _longest_step _netting _rule_set _rules_id _columns _groups "
        "_next_turn _shut_columns"
    ),
    "signals.live._paper:PaperTrader": "execution _backlog",
    "signals.live._target:Target": "_market _bar _longest_step _regular",
    "signals.live._trading:TradingState": "_folder _market rules_text traded opened",
    "strategies._triggers:Triggers": "_symbols _upper _lower _by_leader",
    "strategies.evidence:EvidenceReader": "_market _rules _symbols _columns _sizes",
    "strategies.expected_gain:ExpectedGain": "_caution _gains",
    "strategies.netting:Netting": "_max_weight _max_gross",
    "strategies.tail_pairs:TailPairs": "_intents",
}
