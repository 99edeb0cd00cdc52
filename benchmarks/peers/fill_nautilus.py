"""NautilusTrader's side of benchmarks/fills.py: market orders on raw ticks in Lean's layout."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from nautilus_trader.backtest.engine import BacktestEngine
from nautilus_trader.config import BacktestEngineConfig, LoggingConfig
from nautilus_trader.model import Currency, InstrumentId, Money, Price, Quantity, QuoteTick, Symbol, Venue
from nautilus_trader.model.currencies import USD
from nautilus_trader.model.enums import AccountType, OmsType, OrderSide
from nautilus_trader.model.instruments import CurrencyPair
from nautilus_trader.trading.strategy import Strategy

CAPITAL = 1_000_000
job = json.load(sys.stdin)
folder = Path(job["folder"])
name = InstrumentId(Symbol(folder.name.upper()), Venue("SIM"))


def read_quotes():
    size, quotes = Quantity.from_int(10**9), []
    for path in sorted(folder.glob("*.zip")):
        midnight = pd.Timestamp(path.name[:8], tz=job["zone"]).value
        for millisecond, bid, ask in pd.read_csv(path, header=None).itertuples(index=False):
            stamp = midnight + millisecond * 10**6
            quotes.append(QuoteTick(name, Price(bid, 5), Price(ask, 5), size, size, stamp, stamp))
    return quotes


class Sender(Strategy):
    def __init__(self, orders):
        super().__init__()
        self.orders, self.sent, self.quotes = orders, [], []

    def on_start(self):
        self.set_next_alert()

    def set_next_alert(self):
        if (number := len(self.sent)) < len(self.orders):
            self.clock.set_time_alert_ns(str(number), self.orders[number][0], self.send)

    def send(self, _):
        units, quote = self.orders[len(self.sent)][1], self.cache.quote_tick(name)
        side = OrderSide.BUY if units > 0 else OrderSide.SELL
        self.quotes.append([quote.bid_price.as_double(), quote.ask_price.as_double()])
        self.sent.append(self.order_factory.market(name, side, Quantity.from_int(abs(units))))
        self.submit_order(self.sent[-1])
        self.set_next_alert()


def run(quotes, orders):
    config = BacktestEngineConfig(logging=LoggingConfig(bypass_logging=True), run_analysis=False)
    engine, sender = BacktestEngine(config), Sender(orders)
    engine.add_venue(
        name.venue, OmsType.NETTING, AccountType.MARGIN, [Money(CAPITAL, USD)], base_currency=USD
    )
    base, step, unit = Currency.from_str(name.symbol.value[:3]), Price(1e-5, 5), Quantity.from_int(1)
    engine.add_instrument(CurrencyPair(name, name.symbol, base, USD, 5, 0, step, unit, 0, 0))
    engine.add_data(quotes)
    engine.add_strategy(sender)
    engine.run()
    result = {
        "prices": [order.avg_px if order.filled_qty == order.quantity else np.nan for order in sender.sent],
        "quotes": sender.quotes,
        "profit": engine.portfolio.account(name.venue).balance_total(USD).as_double() - CAPITAL,
    }
    engine.dispose()
    return result


ticks = read_quotes()
print(json.dumps([run(ticks, orders) for orders in job["runs"]]))
