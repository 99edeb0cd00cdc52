"""NautilusTrader's side of benchmarks/engine.py."""

import market
import nautilus_trader
from nautilus_trader.backtest.engine import BacktestEngine
from nautilus_trader.config import BacktestEngineConfig, LoggingConfig
from nautilus_trader.model import Bar, BarType, InstrumentId, Money, Price, Quantity, Symbol, Venue
from nautilus_trader.model.currencies import USD
from nautilus_trader.model.enums import AccountType, OmsType, OrderSide
from nautilus_trader.model.instruments import Equity
from nautilus_trader.trading.strategy import Strategy

triggers = market.Triggers()
columns = {}


class Rules(Strategy):
    def on_start(self):
        for kind in columns:
            self.subscribe_bars(kind)

    def on_bar(self, bar):
        if units := triggers.see(columns[bar.bar_type], bar.close.as_double()):
            side, size = OrderSide.BUY if units > 0 else OrderSide.SELL, Quantity.from_int(abs(units))
            self.submit_order(self.order_factory.market(bar.bar_type.instrument_id, side, size))


def equity():
    return engine.portfolio.account(venue).balance_total(USD).as_double()


venue = Venue("SIM")
engine = BacktestEngine(BacktestEngineConfig(logging=LoggingConfig(bypass_logging=True), run_analysis=False))
engine.add_venue(venue, OmsType.NETTING, AccountType.MARGIN, [Money(market.CAPITAL, USD)], base_currency=USD)
volume = Quantity.from_int(10**9)
for column, prices in enumerate(market.close.T):
    symbol = Symbol(f"A{column}")
    name = InstrumentId(symbol, venue)
    engine.add_instrument(Equity(name, symbol, USD, 1, Price(0.5, 1), Quantity.from_int(1), 0, 0))
    kind = BarType.from_str(f"{name}-30-SECOND-LAST-EXTERNAL")
    columns[kind] = column
    rows = zip(prices.tolist(), market.times.tolist(), strict=True)
    engine.add_data(
        [Bar(kind, *[Price(price, 1)] * 4, volume, time, time) for price, time in rows], sort=False
    )
engine.sort_data()
engine.add_strategy(Rules())
market.report(engine.run, equity, triggers, nautilus_trader.__version__)
