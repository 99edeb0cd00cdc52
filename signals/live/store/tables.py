"""The journal's SQLite tables, and the steps from each format to the next."""

from typing import NamedTuple

APPLICATION = int.from_bytes(b"tlej")
TOPIC_TABLES = {"signal": "signals", "positions": "positions"}

# A new journal takes every step, and an older one those that it lacks.
MIGRATIONS = (
    f"""
    CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
    CREATE TABLE signals (seq INTEGER PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE positions (seq INTEGER PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE events (
        id INTEGER PRIMARY KEY, kind TEXT NOT NULL, message TEXT NOT NULL, details TEXT NOT NULL,
        after INTEGER, wall_time INTEGER NOT NULL, attachment BLOB
    );
    CREATE TABLE bars (
        time INTEGER PRIMARY KEY, fields INTEGER NOT NULL, numbers BLOB NOT NULL, stream TEXT, seq INTEGER
    );
    INSERT INTO facts VALUES ('stream', lower(hex(randomblob(8))));
    PRAGMA application_id = {APPLICATION};
    """,
    # Format 2 also has bar fields and kinds of event that release 1.0 would misread.
    """
    CREATE INDEX events_by_kind ON events (kind);
    CREATE TABLE checkpoints (
        after INTEGER PRIMARY KEY, day INTEGER NOT NULL, event INTEGER NOT NULL, signals INTEGER NOT NULL,
        positions INTEGER NOT NULL, trading BLOB NOT NULL, paper BLOB NOT NULL
    );
    CREATE TABLE trades (
        seq INTEGER PRIMARY KEY, time INTEGER NOT NULL, symbol TEXT NOT NULL, size REAL NOT NULL,
        price REAL NOT NULL, mid REAL NOT NULL, fees REAL NOT NULL, position REAL NOT NULL
    );
    """,
    # Format 3 has the bar field `scale_jump`, which release 1.1 would misread.
    "",
)
FORMAT = len(MIGRATIONS)


class Checkpoint(NamedTuple):
    """The service's state between two bars, and how far the journal had got."""

    after: int
    """The close of the last bar."""
    day: int
    """Its trading day, in days since the epoch."""
    event: int
    signals: int
    positions: int
    """With `event` and `signals`: the number of the last row of each table."""
    trading: bytes
    paper: bytes
    """Empty, except in what release 1.1 wrote."""


class PaperTrade(NamedTuple):
    """A fill of the paper account, in real prices and units."""

    time: int
    """The close of the bar in which it filled."""
    symbol: str
    size: float
    """Negative if sold."""
    price: float
    mid: float
    fees: float
    position: float
