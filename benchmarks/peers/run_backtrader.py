"""backtrader's side of benchmarks/engine.py."""

import backtrader as bt
import market
import pandas as pd

triggers = market.Triggers()


class Rules(bt.Strategy):
    def next(self):
        for column, data in enumerate(self.datas):
            if units := triggers.see(column, data.close[0]):
                (self.buy if units > 0 else self.sell)(data, size=abs(units))


class Loaded(bt.Cerebro):
    """Times the event loop alone. `run` would count the loading of the feeds as well."""

    def _runonce(self, strategies):
        market.report(
            lambda: super(Loaded, self)._runonce(strategies), self.broker.getvalue, triggers, bt.__version__
        )


cerebro = Loaded(stdstats=False)
for prices in market.close.T:
    frame = pd.DataFrame(
        dict.fromkeys(["open", "high", "low", "close"], prices), pd.to_datetime(market.times)
    )
    cerebro.adddata(bt.feeds.PandasData(dataname=frame, timeframe=bt.TimeFrame.Seconds, compression=30))
cerebro.broker.set_cash(market.CAPITAL)
cerebro.broker.set_coc(True)  # Fill at the close of the bar that gave the order.
cerebro.addstrategy(Rules)
cerebro.run()
