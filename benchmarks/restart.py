"""What a restart of `tailedge live` costs after 3 and after 300 recorded days of 55 assets and 300 rules.

Each state is recorded by the real service, which is then killed in the middle of a day. A restart is timed in
CPU-seconds of the real command, from its launch until it has journalled its first new bar. Simulated prices.
"""

import shutil
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import live
import psutil

from tailedge.signals.live.store.journal import JournalReader

DAYS, ROUNDS = (3, 300), 3


def record(market: live.Market, days: int, folder: Path) -> int:
    """Leave a config and a crashed state in `folder`, and return the row of the next bar."""
    with closing(live.Service(market, data={"simulate": {"assets": live.ASSETS, "days": 1}})) as service:
        service.flood((days - 1) * live.PER_DAY + 1)
        time.sleep(4)  # As a live feed would, leave it time for the day's checkpoint.
        service.flood(live.PER_DAY // 2)
        service.process.kill()
        service.process.wait()
        shutil.copytree(service.journal.path.parents[1], folder)
        return service.row


def restart(market: live.Market, recorded: Path, row: int) -> float:
    with TemporaryDirectory() as scratch, closing(live.Peer(b"signal")) as peer:
        folder = shutil.copytree(recorded, Path(scratch) / "copy")
        places = ["--set", f"live.feed={peer.feed}", "--set", f"live.signals={peer.answers}"]
        command = [sys.executable, "-m", "tailedge", "live", str(folder / "live.yaml"), *places]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                peer.out.recv()
                time.sleep(0.1)
                peer.out.send_multipart(market.message(row))
                with JournalReader(folder / "state" / "journal.sqlite") as journal:
                    while journal.last_bar() != market.times[row]:
                        assert process.poll() is None, "The service has stopped."
                        time.sleep(0.01)
                return sum(psutil.Process(process.pid).cpu_times()[:2])
            finally:
                process.kill()


def main() -> None:
    market = live.Market(days=max(DAYS) + 1)
    with ExitStack() as stack:
        folders = [Path(stack.enter_context(TemporaryDirectory())) / "site" for _ in DAYS]
        states = [(folder, record(market, days, folder)) for days, folder in zip(DAYS, folders, strict=True)]
        rounds = [[restart(market, *state) for state in states] for _ in range(ROUNDS)]
    short, long = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"Restart after {DAYS[0]} days: {short:.2f} CPU-s; after {DAYS[1]}: {long:.2f}; {long / short:.2f} x"
    )


if __name__ == "__main__":
    main()
