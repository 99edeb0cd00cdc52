"""Log lines on stderr, as text for people or as JSON for collectors."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Literal

from tailedge.errors import without_credentials


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "event": getattr(record, "event", None),
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _Stderr(logging.Handler):
    """Looks stderr up for each line, since a progress display replaces it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(without_credentials(self.format(record)) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


def configure_logging(style: Literal["text", "json"] = "text") -> None:
    """Only tailedge's own loggers: an HTTP library's would print webhook URLs, which are secrets."""
    handler = _Stderr()
    text = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_Json() if style == "json" else text)
    logger = logging.getLogger("tailedge")
    logger.handlers = [other for other in logger.handlers if not isinstance(other, _Stderr)] + [handler]
    logger.setLevel(logging.INFO)
