"""Notice symbols whose times are one bar off the others', which would pass for a strong edge."""

from collections.abc import Iterator

import numpy as np

from tailedge.core.bars import Bars, Floats
from tailedge.core.notices import Doubt
from tailedge.core.signs import agreement, signs_of

_CELLS = 400_000
_BLOCKS = 8
_MOST_SYMBOLS = 2000
_LEAST_CORRELATION = 0.05
_STANDARD_ERRORS = 5
_CLEAR_MARGIN = 1.5


def find_offsets(bars: Bars) -> Iterator[str]:
    """Warn of symbols that move with most of their peers one bar early or late, more than at the same time.

    Real lead-lag is far weaker than moving together.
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
