"""Of prices sampled many times a bar, only a few shape the bar. Picking them first spares the bar builder."""

import numpy as np

from tailedge.core.bars import Flags, Floats
from tailedge.core.jobs.compiling import cached_njit
from tailedge.core.time import Times
from tailedge.feeds.files.limits import NO_PRICE


@cached_njit(nogil=True)
def telling_rows(times: Times, prices: Floats, segments: Floats, step: int, cuts: Times) -> Flags:
    """The rows with the first, the highest, the lowest and the last price of each stretch.

    A stretch ends at every multiple of `step`, at each of the sorted `cuts`, and with its segment.
    """
    keep = np.zeros(len(times), np.bool_)
    high = low = last = -1
    start = end = cut = 0
    for row in range(len(times)):
        if not 0 < prices[row] < NO_PRICE:
            continue
        if last < 0 or not start <= times[row] < end or segments[row] != segments[last]:
            if last >= 0:
                keep[high] = keep[low] = keep[last] = True
            keep[row], high, low, start = True, row, row, times[row]
            end = (start // step + 1) * step
            while cut < len(cuts) and cuts[cut] <= start:
                cut += 1
            end = min(end, cuts[cut]) if cut < len(cuts) else end
        high = row if prices[row] > prices[high] else high
        low = row if prices[row] < prices[low] else low
        last = row
    if last >= 0:
        keep[high] = keep[low] = keep[last] = True
    return keep
