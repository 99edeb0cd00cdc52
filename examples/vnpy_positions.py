"""Receive tailedge's target positions inside a vn.py process, as lots of each main contract.

    bridge = VnpyBridge(main_engine, ["rb2510.SHFE", "i2509.DCE"])
    receiver = TargetReceiver(main_engine, bridge, capital=1_000_000)
    event_engine.register(EVENT_TARGETS, lambda event: print(event.data))  # {"rb2510.SHFE": -3, ...}

A weight is a share of `capital` in contract value, not in margin. One that is worth less than a lot, as 0.1
of a million is in au, cu or sc, gives 0 lots, and vn.py's log says what capital it would take.

Nothing here places an order: what to do about a target is for your own execution code.
"""

import threading
from collections.abc import Collection

from vnpy.event import Event
from vnpy.trader.engine import MainEngine

from tailedge.feeds import Follower, VnpyBridge

EVENT_TARGETS = "eTailedgeTargets"


class TargetReceiver:
    """Puts an EVENT_TARGETS on vn.py's event engine whenever the target lots change."""

    def __init__(
        self,
        main_engine: MainEngine,
        bridge: VnpyBridge,
        capital: float,
        address: str = "tcp://127.0.0.1:5556",
        patience: float = 10.0,
        accept: Collection[str] = ("edge", "untested"),
    ) -> None:
        self._main, self._bridge, self._capital = main_engine, bridge, capital
        self._address, self._patience, self._accept = address, patience, accept
        self._targets: dict[str, int] | None = None
        self._sized: dict[tuple[str, float], int] = {}
        self._unmet: set[tuple[str, float]] = set()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _listen(self) -> None:
        reason = ""
        # The follower is flat by itself when a target expires, when the service is silent or recovering, and
        # when the backtest's verdict is not among those to accept.
        with Follower(self._address, patience=self._patience, accept=self._accept) as follower:
            follower.target(wait=1)  # Time to hear the service, so that a restart does not begin by selling.
            while not self._stop.is_set():
                target = follower.target(wait=0.2)
                if target.reason and target.reason != reason:
                    self._main.write_log(target.reason, "tailedge")
                reason = target.reason
                self._announce(target.weights)
        self._announce({})  # Nobody is left to say when to get out.

    def _announce(self, weights: dict[str, float]) -> None:
        contracts = self._bridge.contracts
        wanted = [(contract, weights.get(name, 0.0)) for name, contract in contracts.items()]
        # A weight keeps the lots that it was first given, or each move of the price would trade one.
        self._sized = {each: self._sized.get(each) or self._lots(*each) for each in wanted}
        targets = {contract: lots for (contract, _), lots in self._sized.items()}
        unmet = {(name, w) for name, w in weights.items() if w and not targets.get(contracts.get(name, ""))}
        for name, weight in sorted(unmet - self._unmet):
            why = self._why_none(contracts.get(name), weight)
            self._main.write_log(f"The weight {weight:g} of {name} gives 0 lots: {why}.", "tailedge")
        self._unmet = unmet
        if targets != self._targets:
            # A contract that was rolled out of gets one last target, of zero.
            left = dict.fromkeys(self._targets or (), 0)
            self._targets = targets
            self._main.event_engine.put(Event(EVENT_TARGETS, left | targets))

    def _lots(self, vt_symbol: str, weight: float) -> int:
        value = self._lot_value(vt_symbol)
        # Toward zero, so that a position never exceeds its weight.
        return int(weight * self._capital / value) if value else 0

    def _lot_value(self, vt_symbol: str) -> float:
        contract, tick = self._main.get_contract(vt_symbol), self._main.get_tick(vt_symbol)
        return tick.last_price * contract.size if contract and tick else 0.0

    def _why_none(self, vt_symbol: str | None, weight: float) -> str:
        if vt_symbol is None:
            return "the bridge has no contract for it"
        if not (value := self._lot_value(vt_symbol)):
            return f"vn.py has no price for {vt_symbol} yet"
        return (
            f"one lot of {vt_symbol} is worth {value:,.0f}, which takes a capital of "
            f"{value / abs(weight):,.0f} and not {self._capital:,.0f}"
        )
