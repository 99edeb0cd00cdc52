"""One test of the summed gains of many targets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.research.search.entries import Gains
from tailedge.research.search.study import holds_of, strongest, sums_of

LEAST_MEMBERS = 3
_APART = 3  # In its standard errors. A member so far from the median does not share the others' effect.


class Pooled(NamedTuple):
    z: float
    p_value: float
    hold: int
    members: Indices
    """Places among the targets."""
    triggers: Indices
    gains: Floats
    """With `triggers`, for each member: the mean return of a purchase over `hold`."""

    @property
    def direction(self) -> int:
        return 1 if self.z > 0 else -1


def pooled(parts: Sequence[Gains], targets: Indices, horizons: tuple[int, ...]) -> Pooled | None:
    """Test the targets of all the parts together. `targets` numbers them, with -1 for one to leave out.

    A few strong pairs would otherwise pass for an effect of all. So only the members whose gains are like the
    median's are summed, and they must be most. None if they are not.
    """
    sums, errors = map(np.hstack, zip(*(sums_of(part.by_block) for part in parts), strict=True))
    totals, counts = (np.hstack([getattr(part, name) for part in parts]) for name in ("totals", "counts"))
    tested = (targets >= 0) & (errors[0] > 0)
    if tested.sum() < LEAST_MEMBERS:
        return None
    means = np.sort(np.where(tested & (counts > 0), sums / np.maximum(counts, 1), np.inf))
    known = np.isfinite(means).sum(axis=1, keepdims=True)
    medians = np.take_along_axis(means, np.hstack([np.maximum(known - 1, 0), known]) // 2, 1).mean(axis=1)
    excess = (sums - np.where(known, medians[:, None], 0) * counts) / np.where(errors > 0, errors, np.inf)
    typical = tested & (np.abs(excess) <= _APART).all(axis=0)
    if typical.sum() < max(LEAST_MEMBERS, tested.sum() // 2 + 1):
        return None

    chosen = np.split(typical.astype(np.float32), np.cumsum([part.totals.shape[1] for part in parts])[:-1])
    gains = np.hstack([part.by_block @ own for part, own in zip(parts, chosen, strict=True)])
    if len(parts) > 1:  # The evidence is the moments, however many members fire in one.
        blocks = np.hstack([part.blocks for part in parts])
        gains = np.array([np.bincount(*own, blocks.max() + 1) for own in zip(blocks, gains, strict=True)])
    tests, moments = strongest(gains.astype(np.float32)[..., None]), np.count_nonzero(gains, 1)[:, None]
    z, p_value, at = tests.z.item(), tests.p_value.item(), holds_of(tests, moments, horizons).item()
    members = tested & (counts[at] > 0) & (excess[at] * np.sign(z) >= -_APART)
    triggers = counts[at, members].astype(np.intp)
    return Pooled(z, p_value, horizons[at], targets[members], triggers, totals[at, members] / triggers)
