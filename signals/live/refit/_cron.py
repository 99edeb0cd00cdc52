"""Cron lines, which cronsim reads as Debian's cron does."""

from datetime import datetime
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from tailedge.core.time import SECOND

_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


class Cron:
    """The times that a five-field line names, in one zone. A bad line raises ValueError.

    Where clocks change by half an hour, as on Lord Howe, a line such as `10 */12 * * *` may miss one time.
    """

    def __init__(self, line: str, timezone: str) -> None:
        # A range may end on Sunday, which cronsim counts as 0.
        self._line = _SHORTHANDS.get(line.strip().lower(), line).lower().replace("-sun", "-7")
        self._zone = ZoneInfo(timezone)
        try:
            if len(self._line.split()) != 5:
                raise CronSimError("Wrong number of fields")
            self.next_after(0)
        except (CronSimError, StopIteration) as error:
            raise ValueError(
                f"{line!r} is not a cron line ({str(error).lower() or 'it never comes'}). Write five fields "
                "(minute, hour, day of the month, month, weekday), such as 30 15 * * mon-fri"
            ) from None

    def next_after(self, time: int) -> int:
        """The first named time strictly after `time`, both in nanoseconds since the epoch."""
        coming = CronSim(self._line, datetime.fromtimestamp(time // SECOND, self._zone))
        # In an hour that the clocks repeat, cronsim offers the first pass of a fixed time again.
        return next(due for moment in coming if (due := int(moment.timestamp()) * SECOND) > time)
