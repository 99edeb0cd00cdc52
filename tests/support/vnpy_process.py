"""Runs under the Python that has vn.py: a real MainEngine, a gateway that plays CTP files, and the bridge.

It prints a line of JSON whenever it has something to say, and waits for a line of input before going on.
"""

import csv
import heapq
import io
import json
import runpy
import sys
import threading
import zipfile
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from vnpy.event import Event, EventEngine
from vnpy.trader.constant import Exchange, Product
from vnpy.trader.engine import MainEngine
from vnpy.trader.event import EVENT_LOG
from vnpy.trader.gateway import BaseGateway
from vnpy.trader.object import ContractData, TickData
from vnpy.trader.setting import SETTINGS

from tailedge.feeds import Publisher, VnpyBridge

BEIJING = ZoneInfo("Asia/Shanghai")
EXAMPLE = Path(__file__).resolve().parents[2] / "examples/vnpy_positions.py"


class Gateway(BaseGateway):
    default_name = "FILES"
    close = connect = send_order = cancel_order = query_account = query_position = lambda *_: None

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.subscribed = set()

    def subscribe(self, request):
        self.subscribed.add(request.vt_symbol)

    def list_contracts(self, vt_symbols):
        for symbol, exchange in (name.split(".") for name in vt_symbols):
            self.on_contract(
                ContractData("FILES", symbol, Exchange(exchange), symbol, Product.FUTURES, 10, 1)
            )
        self.settle()

    def send(self, vt_symbol, time, **values):
        symbol, exchange = vt_symbol.split(".")
        if vt_symbol in self.subscribed:
            self.on_tick(TickData("FILES", symbol, Exchange(exchange), time, **values))

    def settle(self):
        """Wait until the event thread has handled everything sent so far."""
        done = threading.Event()
        self.event_engine.register(kind := f"eSettled{id(done)}", lambda _: done.set())
        self.event_engine.put(Event(kind))
        assert done.wait(300), "the event thread has died"


def say(value):
    print(json.dumps(value), flush=True)


def ticks_in(path, vt_symbol):
    """As vn.py's CTP gateway makes them: dated by ActionDay, with 0 for a missing price."""
    columns = {
        "last_price": "LastPrice",
        "bid_price_1": "BidPrice1",
        "ask_price_1": "AskPrice1",
        "volume": "Volume",
        "bid_volume_1": "BidVolume1",
        "ask_volume_1": "AskVolume1",
        "limit_up": "UpperLimitPrice",
        "limit_down": "LowerLimitPrice",
    }
    with zipfile.ZipFile(path) as archive:
        for name in sorted(archive.namelist()):
            for row in csv.DictReader(io.StringIO(archive.read(name).decode())):
                time = datetime.fromisoformat(
                    f"{row['ActionDay']} {row['UpdateTime']}.{row['UpdateMillisec']}"
                )
                values = {field: float(row[key].replace("N/A", "0")) for field, key in columns.items()}
                yield time.replace(tzinfo=BEIJING), vt_symbol, values


def play(main, gateway, files):
    # Days of ticks go out in seconds, so the publisher keeps them all for a listener that falls behind.
    publisher = Publisher("tcp://127.0.0.1:0", history=1_000_000)
    with publisher, VnpyBridge(main, {name: name.split(".")[0] for name in files}, publisher) as bridge:
        gateway.list_contracts(files)
        say(bridge.publisher.address)
        input()
        streams = [ticks_in(path, name) for name, path in files.items()]
        for count, (time, name, values) in enumerate(heapq.merge(*streams, key=lambda tick: tick[0]), 1):
            gateway.send(name, time, **values)
            if count % 1000 == 0:
                gateway.settle()
        gateway.settle()
        say({"published": bridge.published, "failed": bridge.failed, "modules": sorted(sys.modules)})
        input()


def roll(main, gateway, _):
    with VnpyBridge(main, ["rb2405.SHFE"], "tcp://127.0.0.1:0") as bridge:
        gateway.list_contracts(["rb2405.SHFE", "rb2410.SHFE", "hc2405.SHFE"])
        say(bridge.publisher.address)
        input()
        gateway.send("rb2405.SHFE", None)
        for clock in ("14:59:10", "14:59:40", "14:59:50", "21:00:10", "21:00:40", "21:01:10"):
            for name, price in ("rb2405.SHFE", 100), ("rb2410.SHFE", 130), ("hc2405.SHFE", 70):
                gateway.send(name, datetime.fromisoformat(f"2024-03-05 {clock}"), last_price=price)
            gateway.settle()
            bridge.roll(["rb2410.SHFE"])
        say({"failed": bridge.failed, "contracts": bridge.contracts})
        input()


def receive(main, gateway, address):
    example = runpy.run_path(str(EXAMPLE))
    with VnpyBridge(main, ["rb2405.SHFE"], "tcp://127.0.0.1:0") as bridge:
        gateway.list_contracts(["rb2405.SHFE"])
        gateway.send("rb2405.SHFE", datetime(2024, 3, 5, 9, 1), last_price=4000)
        gateway.settle()
        main.event_engine.register(example["EVENT_TARGETS"], lambda event: say(event.data))
        main.event_engine.register(EVENT_LOG, lambda log: "0 lots" in log.data.msg and say(log.data.msg))
        receiver = example["TargetReceiver"](main, bridge, 1_000_000, address, patience=5)
        input()
        receiver.close()


if __name__ == "__main__":
    SETTINGS["log.active"] = False
    engine = MainEngine(EventEngine())
    try:
        globals()[sys.argv[1]](engine, engine.add_gateway(Gateway), json.loads(sys.argv[2]))
    finally:
        engine.close()
