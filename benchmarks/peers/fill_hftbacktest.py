"""hftbacktest's side of benchmarks/fills.py: resting orders of one lot on raw CTP snapshots."""

import json
import sys
from zipfile import ZipFile

import hftbacktest as hft
import numpy as np
import pandas as pd

job = json.load(sys.stdin)
BOTH_CLOCKS = hft.EXCH_EVENT | hft.LOCAL_EVENT


def read_snapshots():
    with ZipFile(job["path"]) as archive:
        rows = pd.concat([pd.read_csv(archive.open(name)) for name in sorted(archive.namelist())])
    local = pd.to_datetime(rows.ActionDay.astype(str) + " " + rows.UpdateTime).dt.tz_localize("Asia/Shanghai")
    rows["time"] = local.dt.as_unit("ns").astype("int64") + rows.UpdateMillisec * 10**6
    rows["traded"] = rows.reset_index().groupby("TradingDay").Volume.diff().fillna(0).to_numpy()
    rows = rows[(rows.BidPrice1 > 0) & (rows.AskPrice1 > 0)]
    return rows.sort_values("time", kind="stable")


def events_of(snapshots):
    """A level that the best price has passed is empty. One behind the best keeps its last size."""
    events, levels = [], {hft.BUY_EVENT: set(), hft.SELL_EVENT: set()}
    for row in snapshots.itertuples():
        sides = (
            (hft.BUY_EVENT, 1, row.BidPrice1, row.BidVolume1),
            (hft.SELL_EVENT, -1, row.AskPrice1, row.AskVolume1),
        )
        # A snapshot does not say which side began a trade, so it is offered to the orders of both.
        changes = [(hft.TRADE_EVENT | side, row.LastPrice, row.traded) for side in levels if row.traded > 0]
        for side, sign, best, _ in sides:
            passed = {price for price in levels[side] if sign * price > sign * best}
            changes += [(hft.DEPTH_EVENT | side, price, 0) for price in sorted(passed)]
            levels[side] = levels[side] - passed | {best}
        changes += [(hft.DEPTH_EVENT | side, best, size) for side, _, best, size in sides]
        events += [(kind | BOTH_CLOCKS, row.time, row.time, *values, 0, 0, 0) for kind, *values in changes]
    return np.array(events, hft.event_dtype)


def cause(snapshots, start, end, direction, price, queue):
    """What the raw snapshots show between an order and its fill."""
    rows = snapshots.iloc[slice(*snapshots.time.searchsorted([start, end], "right"))]
    trades, opposite = rows[rows.traded > 0], rows.AskPrice1 if direction > 0 else rows.BidPrice1
    if (direction * (trades.LastPrice - price) < 0).any() or (direction * (opposite - price) <= 0).any():
        return "the price went through"
    if trades.traded[trades.LastPrice == price].sum() > queue:
        return "the queue traded"
    return "the queue shrank"


def run(snapshots, events, orders):
    asset = hft.BacktestAsset().data([events]).linear_asset(1).tick_size(job["tick"]).lot_size(1)
    asset = asset.constant_order_latency(0, 0).risk_adverse_queue_model().no_partial_fill_exchange()
    engine, results = hft.HashMapMarketDepthBacktest([asset]), []
    engine.elapse(1)  # Its clock starts at the first event.
    for number, (start, end, direction) in enumerate(orders):
        engine.elapse(start - engine.current_timestamp)
        depth = engine.depth(0)
        if direction > 0:
            submit, price, queue = engine.submit_buy_order, depth.best_bid, depth.best_bid_qty
        else:
            submit, price, queue = engine.submit_sell_order, depth.best_ask, depth.best_ask_qty
        submit(0, number, price, 1.0, hft.GTX, hft.LIMIT, False)
        engine.elapse(end - engine.current_timestamp)
        order = engine.orders(0).get(number)
        if order.status == hft.FILLED:
            time = order.exch_timestamp
            results.append([time, order.exec_price, cause(snapshots, start, time, direction, price, queue)])
        else:
            assert order.status == hft.NEW, f"Order {number} never rested"
            results.append(None)
            engine.cancel(0, number, True)
        engine.clear_inactive_orders(0)
    engine.close()
    return results


raw = read_snapshots()
feed = events_of(raw)
print(json.dumps([run(raw, feed, orders) for orders in job["runs"]]))
