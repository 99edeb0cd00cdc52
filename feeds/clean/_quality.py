"""What is wrong with bars that were read without error: holes, staleness, jumps, and files a bar apart."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from unicodedata import normalize

import numpy as np

from tailedge.core.bars import Bars, Flags, Floats, Indices, by_market, matrices
from tailedge.core.instruments.products import contract_of
from tailedge.core.jumps import is_spike
from tailedge.core.notices import Doubt, Limit, Note
from tailedge.core.phrases import listed
from tailedge.core.signs import agreement, signs_of
from tailedge.core.time import DAY, HOUR, Times, format_time
from tailedge.feeds.clean._rolls import is_main_series
from tailedge.feeds.clean.selection import trading_days
from tailedge.feeds.files.threads import map_ahead

_LOW_COVERAGE = 0.9
_HIGH_STALENESS = 0.2
_LEAST_LIQUID_DAYS = 15
_HIGH_ZERO_SHARE = 0.8
# Sizes of a log move: as a multiple of the symbol's usual one, and at the least.
_PRINT = (25, 0.02)
_OVERNIGHT = (10, 0.04)
_DAILY = (15, 0.25)
_ANY_TIME = 0.4
_ALONE = 6
_COLUMNS_AT_ONCE = 8
_LONG_ABSENCE = (0.05, 5)  # As a share of the trading days, and the days that are long in any data.

_DUPLICATES = Note("duplicate rows", "Duplicate rows were dropped: {symbols:4}.")
_HOLES = Note("missing bars", "Bars are missing inside the sessions: {symbols:4}. No return spans a hole.")
_ABSENT = Doubt(
    "symbols that lack days",
    "Some symbols lack days that others have: {symbols:10}. Rules on them cannot fire then. Add the bars, or "
    "choose common days with data.start and data.end.",
    "Some symbols lack days that others have: {symbols:10}.",
)
_STALE = Doubt(
    "stale bars",
    "Many bars are stale, with no volume and no move: {symbols:4}. A stale price seems to follow the others. "
    "{advice}",
)
_ZEROS = Limit("zero returns", "Most returns are exactly zero: {symbols:4}. Try a coarser data.bar.")

_CELLS = 400_000
_BLOCKS = 8
_MOST_SYMBOLS = 2000
_LEAST_CORRELATION = 0.05
_STANDARD_ERRORS = 5
_CLEAR_MARGIN = 1.5


@dataclass(frozen=True)
class SymbolQuality:
    """One symbol's record. All but `coverage` and `absences` lie between its first and last bar."""

    symbol: str
    bars: int
    first: int
    last: int
    coverage: float  # Its bars as a share of those that its sessions have room for in the whole data.
    holes: int
    duplicates: int
    stale: float  # The share of bars with no volume and an unchanged price; NaN without volumes.
    zero_returns: float  # The share of returns that are exactly zero; NaN without returns.
    suspected_rolls: tuple[int, ...]  # The closes of large jumps that last.
    unmarked_rolls: tuple[int, ...]  # Those of them that `Bars.roll` does not keep out of the profit.
    bad_prints: tuple[int, ...]  # The closes of spikes that the next bar takes back.
    missing: float  # The share of bars that its holes take.
    absences: tuple[tuple[int, int], ...]  # The closes around each long one; 0 for an end of the data.


@dataclass(frozen=True)
class Quality:
    symbols: tuple[SymbolQuality, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Schedule:
    """For each row, how many bars the sessions have had room for, and whether it has a return."""

    slots: Times
    adjacent: Flags
    ends: tuple[int, int]  # The first and last slot of the whole data, which other markets may extend.


def assess(bars: Bars, duplicates: Mapping[str, int]) -> Quality:
    """Measure every symbol, each of which must have a bar, and word what deserves a warning."""
    span = bars.times[[0, -1]]
    measured = {s.symbol: s for *_, own in by_market(bars) for s in _measure_market(own, span, duplicates)}
    found = tuple(measured[symbol] for symbol in bars.symbols)
    # Where the markets' rows alternate, the next row is not the next bar.
    alternate = bars.calendar.is_mixed and bool((np.diff(bars.times) < bars.bar_ns).any())
    compared = [own for *_, own in by_market(bars)] if alternate else [bars]
    return Quality(found, (*_warnings(found, bars), *chain.from_iterable(map(_find_offsets, compared))))


def _measure_market(bars: Bars, span: Times, duplicates: Mapping[str, int]) -> Iterator[SymbolQuality]:
    schedules: dict[int, _Schedule] = {}
    for columns in bars.calendar.group(bars.symbols):
        schedules |= dict.fromkeys(columns, _schedule(bars, columns[0], span))

    def measure(start: int) -> list[SymbolQuality]:
        # Several columns at once, so that each cache line of the matrix is fetched only once.
        closes = np.ascontiguousarray(bars.close[:, start : start + _COLUMNS_AT_ONCE].T)
        return [
            _measure(bars, column, close, schedules[column], duplicates.get(bars.symbols[column], 0))
            for column, close in enumerate(closes, start)
        ]

    return chain.from_iterable(map_ahead(measure, range(0, len(bars.symbols), _COLUMNS_AT_ONCE)))


def _schedule(bars: Bars, column: int, span: Times) -> _Schedule:
    times, bar = bars.times, bars.bar_ns
    steps = np.diff(times)
    adjacent = (steps <= bars.calendar.longest_step(bar)) & (times[1:] <= bars.session_closes(column)[:-1])
    # Markets that close apart have not ended apart.
    outer = span[0] < times[0] - DAY, span[1] > times[-1] + DAY
    times = np.concatenate([span[:1][: int(outer[0])], times, span[1:][: int(outer[1])]])
    steps = np.diff(times)
    if bar >= DAY and not bars.calendar.always_open:
        # Holidays cannot be told from holes, so the days on which any symbol trades are the measure.
        counts, days = np.ones(len(steps), np.int64), bars.calendar.trading_days(times)
        if outer[0]:
            counts[0] = np.busday_count(days[0], days[1])
        if outer[1]:
            counts[-1] = np.busday_count(days[-2] + 1, days[-1] + 1)
        slots = np.append(0, np.cumsum(counts))
    elif bars.calendar.always_open:
        slots = np.append(0, np.cumsum(np.maximum((steps + bar // 2) // bar, 1)))
    else:
        found = bars.calendar.sessions(bars.symbols[column], int(times[0]), int(times[-1]))
        opens, closes = np.append(times[0] - bar, found.opens), np.append(times[0] - bar, found.closes)
        before = np.append(0, np.cumsum(-((opens - closes) // bar)))
        session = np.maximum(opens[1:].searchsorted(times), 0)
        slots = before[session] - (opens[session] - np.minimum(times, closes[session])) // bar
    own = slots[int(outer[0]) :][: len(bars)]
    return _Schedule(own, np.append(False, adjacent), (int(slots[0]), int(slots[-1])))


def _absences(bars: Bars, rows: Indices, schedule: _Schedule) -> tuple[tuple[int, int], ...]:
    """Where a symbol has no bars for days on end. A hole in the whole market may be a holiday."""
    days = len(bars.day_starts) - 1
    least = np.clip(_LONG_ABSENCE[0] * days, 1, _LONG_ABSENCE[1]) * np.median(np.diff(bars.day_starts))
    before, after = np.abs(schedule.slots[rows[[0, -1]]] - schedule.ends)
    lacking = np.concatenate([[before], np.diff(rows) - 1, [after]])
    closes = np.concatenate([[0], bars.times[rows], [0]])
    return tuple((int(closes[at]), int(closes[at + 1])) for at in np.flatnonzero(lacking >= least))


def _measure(bars: Bars, column: int, close: Floats, schedule: _Schedule, duplicates: int) -> SymbolQuality:
    present = ~np.isnan(close)
    rows = slice(None) if present.all() else np.flatnonzero(present)
    prices, times, slots = close[rows], bars.times[rows], schedule.slots[rows]
    unchanged = close[1:] == close[:-1]
    returns = schedule.adjacent[1:] & present[1:] & present[:-1]
    count = np.count_nonzero(returns)
    stale = np.nan
    if bars.volume is not None and not np.isnan(bars.volume[present.argmax(), column]):
        stale = np.count_nonzero(bars.volume[1:, column][unchanged] == 0) / len(prices)
    room = int(slots[-1] - slots[0]) + 1
    for ratios in matrices(bars, ("share_ratio", "scale_jump")).values():
        prices = prices * np.nancumprod(ratios[rows, column])
    rolls, spikes = _jumps(bars, prices, times, can_roll=_may_roll(bars, column, len(prices)))
    prints = [
        at for at in spikes if not _is_shared(bars, times[at - 1 : at + 1], prices[at] / prices[at - 1])
    ]
    unmarked = rolls if bars.roll is None else rolls[~bars.roll[rows, column][rolls]]
    return SymbolQuality(
        symbol=bars.symbols[column],
        bars=len(prices),
        first=int(times[0]),
        last=int(times[-1]),
        coverage=min(len(prices) / (schedule.ends[1] - schedule.ends[0] + 1), 1.0),
        holes=int(np.count_nonzero(np.diff(slots) > 1)),
        duplicates=duplicates,
        stale=float(stale),
        zero_returns=float(np.count_nonzero(unchanged & returns) / count) if count else np.nan,
        suspected_rolls=tuple(times[rolls].tolist()),
        unmarked_rolls=tuple(times[unmarked].tolist()),
        bad_prints=tuple(times[prints].tolist()),
        missing=max(1 - len(prices) / room, 0.0),
        absences=_absences(bars, np.flatnonzero(present), schedule),
    )


def _may_roll(bars: Bars, column: int, count: int) -> bool:
    """Whether a series may be of futures that change contract. A share's overnight gaps are just returns."""
    calendar, bare = bars.calendar.market_of(bars.symbols[column])
    contract = contract_of(bare)
    if is_main_series(bare) or (contract and contract.certain):
        return not contract or contract.series in ("main", "bare")
    hours = count * bars.bar_ns / (len(bars.day_starts) - 1) / HOUR
    return calendar.name.startswith("china") or (
        bars.bar_ns < DAY and not calendar.always_open and hours > 20
    )


def _is_shared(bars: Bars, times: Times, ratio: float) -> bool:
    """Whether other assets moved the same way between two closes, by a fifth as much or more."""
    before, after = bars.close[bars.times.searchsorted(times)]
    moves = np.log(after / before) / np.log(ratio)
    others, along = int(np.isfinite(moves).sum()) - 1, int((moves > 0.2).sum()) - 1
    return others > 0 and along >= max(min(2, others), others / 10)


def _jumps(bars: Bars, prices: Floats, times: Times, *, can_roll: bool) -> tuple[Indices, Indices]:
    """Where the price jumps and stays, and where it spikes and comes back."""
    ratios = prices[1:] / prices[:-1]
    if not len(ratios) or (ratios.max() < 1 + _PRINT[1] and ratios.min() > 1 - _PRINT[1]):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    moves = np.log(ratios)
    sizes = np.abs(moves)
    spikes = np.flatnonzero(is_spike(moves[:-1], moves[1:], _threshold(sizes, _PRINT)))
    # A real flash crash shakes the bars around it too.
    around = np.pad(sizes, 4)[spikes[:, None] + 4 + np.array([-4, -3, -2, -1, 2, 3, 4])]
    spikes = spikes[sizes[spikes] > _ALONE * np.sort(around, axis=1)[:, -2]]
    sizes[spikes + 1] = np.abs(moves[spikes] + moves[spikes + 1])
    sizes[spikes] = 0
    lasting = (sizes > _ANY_TIME) & can_roll
    if can_roll and bars.bar_ns >= DAY:
        lasting |= sizes > _threshold(sizes, _DAILY)
    elif can_roll and not bars.calendar.always_open:
        nights = np.unique(times.searchsorted(bars.times[bars.day_starts[1:-1]])) - 1
        nights = nights[(nights >= 0) & (nights < len(sizes))]
        usual = sizes[nights] if len(nights) >= 10 else sizes
        lasting[nights] |= sizes[nights] > _threshold(usual, _OVERNIGHT)
    return np.flatnonzero(lasting) + 1, spikes + 1


def _threshold(sizes: Floats, rule: tuple[float, float]) -> float:
    sizes = sizes[:: len(sizes) // 5000 + 1]
    return max(rule[0] * float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0, rule[1])


def _absence_warning(found: tuple[SymbolQuality, ...], bars: Bars) -> Iterator[str]:
    def spelled(after: int, before: int) -> str:
        last, first = bars.calendar.trading_days(np.array([after or before, before or after]))
        if after and before:
            return f"no bars between {last} and {first}"
        return f"last bar on {last}" if after else f"first bar on {first}"

    alike: dict[str, list[str]] = {}
    for symbol in found:
        if symbol.absences:
            dates = listed([spelled(*absence) for absence in symbol.absences], 3)
            alike.setdefault(dates, []).append(symbol.symbol)
    if alike:
        groups = sorted(alike.items(), key=lambda group: -len(group[1]))
        yield _ABSENT(symbols=[f"{listed(names, 20)} ({dates})" for dates, names in groups])


def _warnings(found: tuple[SymbolQuality, ...], bars: Bars) -> Iterator[str]:
    def when(times: tuple[int, ...]) -> str:
        first = format_time(times[0], bars.calendar.timezone)
        return f"{len(times):,}, first at {first}" if len(times) > 1 else f"at {first}"

    spellings: dict[str, list[str]] = {}
    for symbol in bars.symbols:
        spellings.setdefault(re.sub(r"[\W_]", "", normalize("NFKC", symbol).casefold()), []).append(symbol)
    kinds = {
        _DUPLICATES: [f"{s.symbol} ({s.duplicates:,})" for s in found if s.duplicates],
        Doubt(
            "symbols spelled alike",
            "Symbols that differ only in letter case or punctuation were kept apart: {symbols:4}. If they "
            "are one asset, spell it one way.",
        ): [" and ".join(names) for names in spellings.values() if len(names) > 1],
        Doubt(
            "no returns",
            "No two bars in a row, so no returns: {symbols:4}. Check data.bar and data.calendar.",
        ): [s.symbol for s in found if np.isnan(s.zero_returns)],
        _HOLES: [f"{s.symbol} ({s.missing:.0%})" for s in found if 1 - s.missing < _LOW_COVERAGE],
        _ZEROS: [
            f"{s.symbol} ({s.zero_returns:.0%})"
            for s in found
            if s.zero_returns > _HIGH_ZERO_SHARE and not s.stale > _HIGH_STALENESS
        ],
        Doubt(
            "suspected rolls",
            "Suspected rolls: {symbols:4}. They count in the baseline. For main-contract series set "
            "data.rolls to unmarked.",
        ): [f"{s.symbol} ({when(s.unmarked_rolls)})" for s in found if s.unmarked_rolls],
        Doubt(
            "suspected bad prints",
            "Suspected bad prints, spikes that the next bar takes back: {symbols:4}. They were kept, and "
            "look like a reversal to trade. Check them against another source.",
        ): [f"{s.symbol} ({when(s.bad_prints)})" for s in found if s.bad_prints],
    }
    yield from _absence_warning(found, bars)
    if stale := [f"{s.symbol} ({s.stale:.0%})" for s in found if s.stale > _HIGH_STALENESS]:
        liquid = _liquid_days(bars)
        flags = " ".join(f"--set {key}={day}" for key, day in liquid.items())
        advice = (
            f"Keep to the liquid days: {flags}" if liquid else "Leave those symbols out, or use longer bars."
        )
        yield _STALE(symbols=stale, advice=advice, liquid=liquid)
    yield from (kind(symbols=symbols) for kind, symbols in kinds.items() if symbols)
    if len(found) > 1 and sum(symbol.bars for symbol in found) == len(bars):
        yield Doubt(
            "no common times",
            "No two symbols have a bar at the same time. Check data.timezone and the files' dates.",
        )()


def _liquid_days(bars: Bars) -> dict[str, str]:
    """The settings that keep the run of days on which the fewest bars are stale; empty if there is none."""
    assert bars.volume is not None
    starts, days = bars.day_starts[:-1], trading_days(bars)
    idle, priced = (
        np.add.reduceat(flags.sum(axis=1), starts) for flags in (bars.volume == 0, bars.close > 0)
    )
    surplus = np.append(0, np.cumsum(np.where(idle < _HIGH_STALENESS / 4 * priced, 1, -1)))
    stop = int(np.argmax(surplus - np.minimum.accumulate(surplus)))
    start = int(np.argmin(surplus[: stop + 1]))
    ends = {"data.start": start and days[start], "data.end": stop < len(days) and days[stop - 1]}
    return {key: str(day) for key, day in ends.items() if day and stop - start >= _LEAST_LIQUID_DAYS}


def _find_offsets(bars: Bars) -> Iterator[str]:
    """Warn of symbols that move with most of their peers one bar early or late, more than at the same time.

    That would pass for a strong edge. Real lead-lag is far weaker than moving together.
    """
    if not 1 < len(bars.symbols) <= _MOST_SYMBOLS or len(bars) < 30:
        return
    signs, others = signs_of(_some_returns(bars).T), ~np.eye(len(bars.symbols), dtype=np.bool_)
    (same, same_z), (ahead, ahead_z) = np.zeros((2, 2, *others.shape))
    same[others], same_z[others] = agreement(signs, signs, pairs := np.argwhere(others))
    ahead[others], ahead_z[others] = agreement(signs[:, :-1], signs[:, 1:], pairs)
    leads = (ahead > np.maximum(_LEAST_CORRELATION, _CLEAR_MARGIN * same)) & (ahead_z > _STANDARD_ERRORS)
    together = (same > _LEAST_CORRELATION) & (same_z > _STANDARD_ERRORS) & ~leads & ~leads.T
    symbols = np.array(bars.symbols, dtype=object)
    for off, word in ((leads, "later"), (leads.T, "earlier")):
        if (suspects := off.sum(axis=1) > together.sum(axis=1)).any():
            peers = list(symbols[off[suspects].any(axis=0)])
            yield Doubt(
                f"returns a bar {word}",
                "The returns of {symbols} line up best with those of {peers:4} one bar {when}. If the times "
                "are one bar off, any edge between them is false. Check data.stamp, and whether each file "
                "marks opens or closes.",
            )(symbols=list(symbols[suspects]), peers=peers, when=word)
            if suspects.sum() >= off[suspects].any(axis=0).sum():
                return


def _some_returns(bars: Bars) -> Floats:
    """Returns in blocks of rows spread over the data."""
    length = max(_CELLS // len(bars.symbols), 2000) // _BLOCKS
    step = max(length, len(bars) // _BLOCKS)
    blocks = [bars] if step == length else [bars.rows(at, at + length) for at in range(0, len(bars), step)]
    return np.concatenate([block.returns() for block in blocks])
