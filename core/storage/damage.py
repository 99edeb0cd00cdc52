"""The error for a stored file that can be set aside and done without."""

from tailedge.errors import DataError


class DamagedError(DataError):
    """A stored file is cut short or garbled, as opposed to out of reach or of a newer format."""
