"""The journal's signals or events as CSV."""

import io
import sys
from collections.abc import Callable
from time import sleep

import msgspec
import numpy as np
import pandas as pd

from tailedge._terminal import warn
from tailedge.core.storage.tables import write_csv
from tailedge.core.time import format_time, to_index
from tailedge.signals.live.evidence import Evidence
from tailedge.signals.live.market import Market
from tailedge.signals.live.store.journal import JournalReader, signal_of
from tailedge.signals.live.store.state import StateFolder
from tailedge.signals.live.store.tables import PaperTrade
from tailedge.signals.signal_table import signals_frame
from tailedge.wire.messages import SignalMessage

_BATCH = 20_000
_FOLLOW_SECONDS = 0.1
_decode = msgspec.json.Decoder(SignalMessage).decode


def print_signals(
    state: StateFolder, *, expected: bool, details: bool, follow: bool, stopped: Callable[[], bool]
) -> None:
    """With `expected`, each row has `expected_bps`, and with `details` the wire's `seq`, `id` and `late`."""
    _write(_signals([], 1, "UTC", expected, details), header=True)
    journal = _open(state)
    while follow and not (journal.exists or stopped()):
        sleep(_FOLLOW_SECONDS)
        journal = state.read_journal()
    with journal:
        first, zone = journal.first_seq("signal"), None
        while True:
            if bodies := journal.messages("signal", first, _BATCH):
                zone = zone or _zone(journal)
                _write(_signals(bodies, first, zone, expected, details), header=False)
                first += len(bodies)
            if len(bodies) < _BATCH:
                if not follow or stopped():
                    return
                sleep(_FOLLOW_SECONDS)


def print_events(state: StateFolder) -> None:
    with _open(state) as journal:
        zone, rows = _zone(journal), []
        for kind, message, _, after, wall_time, *_ in journal.events():
            last_bar = "" if after is None else format_time(after, zone)
            if message:
                rows.append((format_time(wall_time // 1000 * 1000, zone), last_bar, kind, message))
    _write(pd.DataFrame(rows, columns=["logged", "last_bar", "kind", "message"]), header=True)


def print_trades(state: StateFolder) -> None:
    _write(pd.DataFrame(columns=list(PaperTrade._fields)), header=True)
    with _open(state) as journal:
        if journal.fact("simulated"):
            warn(["These trades were made on simulated prices."])
        for frame in map(pd.DataFrame, journal.trades(_BATCH)):
            frame["time"] = to_index(frame["time"].to_numpy(np.int64), _zone(journal))
            _write(frame, header=False)
        if saved := journal.fact("paper_verdict"):
            verdict = msgspec.json.decode(saved, type=Evidence)
            print(f"Paper record: {verdict.label.upper()}. {verdict.text}", file=sys.stderr)


def _signals(bodies: list[bytes], first: int, zone: str, expected: bool, details: bool) -> pd.DataFrame:
    messages = [_decode(body) for body in bodies]
    frame = signals_frame(list(map(signal_of, messages)), zone, expected=expected)
    if details:
        frame["seq"] = range(first, first + len(messages))
        frame["id"], frame["late"] = [m.id for m in messages], [m.late for m in messages]
    return frame


def _zone(journal: JournalReader) -> str:
    market = Market.of(journal)
    return market.calendar.timezone if market else "UTC"


def _write(frame: pd.DataFrame, *, header: bool) -> None:
    if header and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")  # The same bytes on every system.
    write_csv(frame, sys.stdout, header=header)
    sys.stdout.flush()


def _open(state: StateFolder) -> JournalReader:
    if not (journal := state.read_journal()).exists:
        warn([f"{state.root} has no journal yet. If `tailedge live` has run, check live.state."])
    return journal
