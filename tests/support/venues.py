"""Each exchange's public API, with the fields, order, units and limits of its documented replies."""

import json
from datetime import UTC, datetime
from functools import partial

from aiohttp import web

from support.exchange import BASES, HOUR, MINUTE, Exchange, Market, price


def _markets(quote, *kind):
    return tuple(Market(base, quote, *kind) for base in BASES)


def _step(text):
    return int(text[:-1]) * {"s": 1000, "m": MINUTE, "h": HOUR}[text[-1].lower()]


def _iso(moment):
    return (
        datetime.fromtimestamp(moment / 1000, UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
    )


def refuse(**body):
    raise web.HTTPBadRequest(text=json.dumps(body), content_type="application/json")


def _with_off_book(trades):
    """Each trade with False, and after it one that is 7% away with True."""
    for trade in trades:
        yield trade, False
        yield trade._replace(price=trade.price * 0.93), True


class _Venue(Exchange):
    def of_kind(self, kind):
        return [market for market in self.markets if market.kind == kind]

    def market(self, name, kind=None):
        [found] = [m for m in self.markets if self.id(m) == name and kind in (None, m.kind)]
        return found


class Binance(_Venue):
    name, markets = "binance", _markets("USDT") + _markets("USDT", "linear") + _markets("USD", "inverse", 100)
    funding_pages = ()

    def id(self, market):
        return market.base + market.quote + "_PERP" * (market.kind == "inverse")

    def routes(self):
        replies = {"exchangeInfo": self._list, "klines": self._candles, "aggTrades": self._recent}
        replies |= {"time": lambda *_: {"serverTime": self.clock()}, "depth": self._book}
        replies |= {"fundingRate": self._funding}
        roots = {"spot": "/api/v3", "linear": "/fapi/v1", "inverse": "/dapi/v1"}
        return {f"{roots[k]}/{end}": partial(reply, k) for k in roots for end, reply in replies.items()}

    def _list(self, kind, _):
        def entry(m):
            common = {"symbol": self.id(m), "status": "TRADING", "baseAsset": m.base, "quoteAsset": m.quote}
            swap = {"contractType": "PERPETUAL", "deliveryDate": 4133404800000, "marginAsset": m.quote}
            inverse = swap | {"marginAsset": m.base, "contractSize": m.size}
            return common | {"filters": []} | {"spot": {}, "linear": swap, "inverse": inverse}[kind]

        return {"timezone": "UTC", "symbols": [entry(market) for market in self.of_kind(kind)]}

    def _candles(self, kind, query):
        if query["interval"] == "1s" and kind != "spot":
            refuse(code=-1120, msg="Invalid interval.")
        market, step = self.market(query["symbol"], kind), _step(query["interval"])
        candles = self.candles(market, step, int(query["startTime"]), min(int(query["limit"]), 1000))
        return [
            [*c[:6], c.time + step - 1, c.coins if kind == "inverse" else "0", 1, "0", "0", "0"]
            for c in candles
        ]

    def _funding(self, _, query):
        """Every 8 hours and 3 ms late. The rate is 0.01% at midnight, -0.01% at 08:00 and 0 at 16:00."""
        start, end, step = int(query["startTime"]), min(int(query["endTime"]), self.clock()), 8 * HOUR
        self.funding_pages += (start,)
        return [
            {
                "symbol": query["symbol"],
                "fundingTime": at,
                "fundingRate": ("0.0001", "-0.0001", "0")[at // step % 3],
            }
            for at in range(start + (3 - start) % step, end + 1, step)
        ][: int(query["limit"])]

    def _recent(self, kind, query):
        trades = self.recent_trades(self.market(query["symbol"], kind))
        return [{"a": t.time, "p": str(t.price), "q": str(t.amount), "T": t.time, "m": True} for t in trades]

    def _book(self, kind, query):
        last = self.recent_trades(self.market(query["symbol"], kind))[-1].price
        return {"lastUpdateId": 1, "bids": [[str(last - 1), "1"]], "asks": [[str(last + 1), "1"]]}

    def answer(self, path, wish, subscribe):
        for stream in wish["params"]:
            name, channel = stream.split("@")
            kind = "inverse" if name.endswith("_perp") else "linear" if "/public" in path else "spot"
            market = self.market(name.upper(), kind)
            subscribe(market, partial({"trade": self._trades, "bookTicker": self._quotes}[channel], market))
        return [{"result": None, "id": wish["id"]}]

    def _trades(self, market, trades):
        for t, off_book in _with_off_book(trades):
            trade = {"e": "trade", "E": t.time, "T": t.time, "s": self.id(market), "t": t.time, "m": True}
            trade |= {"p": str(t.price), "q": str(t.amount)}
            if market.kind != "spot":
                yield trade | {"X": "INSURANCE_FUND" if off_book else "MARKET"}
            elif not off_book:
                yield trade

    def _quotes(self, market, trades):
        for t in trades:
            stamps = {} if market.kind == "spot" else {"e": "bookTicker", "E": t.time, "T": t.time}
            sides = {"b": str(t.price - 1), "B": "2", "a": str(t.price + 1), "A": "3"}
            yield {"u": t.time, "s": self.id(market), **sides, **stamps}


class Okx(_Venue):
    name = "okx"
    markets = _markets("USDT") + _markets("USDT", "linear", 0.01) + _markets("USD", "inverse", 100)

    def id(self, market):
        return f"{market.base}-{market.quote}" + "-SWAP" * (market.kind != "spot")

    def routes(self):
        replies = {
            "public/time": lambda _: [{"ts": str(self.clock())}],
            "public/instruments": self._list,
            "market/candles": partial(self._candles, 1440),
            "market/history-candles": partial(self._candles, None),
            "market/trades": lambda q: self._trades(m := self.market(q["instId"]), self.recent_trades(m))[
                ::-1
            ],
        }
        return {
            f"/api/v5/{path}": lambda query, reply=reply: {"code": "0", "msg": "", "data": reply(query)}
            for path, reply in replies.items()
        }

    def _list(self, query):
        def entry(m):
            spot = {"instType": "SPOT", "baseCcy": m.base, "quoteCcy": m.quote}
            swap = {"instType": "SWAP", "uly": f"{m.base}-{m.quote}", "ctVal": str(m.size), "ctType": m.kind}
            swap["settleCcy"] = m.base if m.kind == "inverse" else m.quote
            return {"instId": self.id(m), "state": "live"} | (spot if m.kind == "spot" else swap)

        return [found for found in map(entry, self.markets) if found["instType"] == query["instType"]]

    def _candles(self, depth, query):
        market, step, start = self.market(query["instId"]), _step(query["bar"]), int(query["before"]) + 1
        start = max(start, self.clock() - depth * step) if depth else start
        candles = self.candles(market, step, start, min(int(query["limit"]), 300), int(query["after"]) - 1)
        return [
            [str(c.time), *c[1:6], "0" if market.kind == "spot" else c.coins, "0", "1"]
            for c in reversed(candles)
        ]

    def _trades(self, market, trades):
        same = {"instId": self.id(market), "side": "buy"}
        return [
            same | {"tradeId": str(t.time), "px": str(t.price), "sz": str(t.amount), "ts": str(t.time)}
            for t in trades
        ]

    def answer(self, path, wish, subscribe):
        for topic in wish["args"]:
            market = self.market(topic["instId"])
            subscribe(
                market,
                lambda trades, m=market, a=topic: [{"arg": a, "data": [t]} for t in self._trades(m, trades)],
            )
            yield {"event": "subscribe", "arg": topic, "connId": "1"}


class Bybit(_Venue):
    name, markets = "bybit", _markets("USDT") + _markets("USDT", "linear") + _markets("USD", "inverse")

    def id(self, market):
        return market.base + market.quote

    def routes(self):
        def wrapped(reply, query):
            result = {"category": query.get("category"), "list": reply(query), "nextPageCursor": ""}
            return {"retCode": 0, "retMsg": "OK", "result": result, "time": self.clock()}

        replies = {"time": lambda _: [], "instruments-info": self._list}
        replies |= {"kline": self._candles, "recent-trade": self._recent}
        return {f"/v5/market/{end}": partial(wrapped, reply) for end, reply in replies.items()}

    def _list(self, query):
        def entry(m):
            spot = {"symbol": self.id(m), "baseCoin": m.base, "quoteCoin": m.quote, "status": "Trading"}
            swap = {"contractType": f"{m.kind.title()}Perpetual", "lotSizeFilter": {"minOrderQty": "1"}}
            swap["settleCoin"] = m.base if m.kind == "inverse" else m.quote
            return spot if m.kind == "spot" else spot | swap

        return [] if "status" in query else [entry(market) for market in self.of_kind(query["category"])]

    def _candles(self, query):
        market, step = self.market(query["symbol"], query["category"]), int(query["interval"]) * MINUTE
        candles = self.candles(market, step, int(query["start"]), min(int(query["limit"]), 1000))
        return [
            [str(c.time), *c[1:6], c.coins if market.kind == "inverse" else "0"] for c in reversed(candles)
        ]

    def _recent(self, query):
        trades = self.recent_trades(self.market(query["symbol"], query["category"]))
        same = {"symbol": query["symbol"], "side": "Buy", "isBlockTrade": False}
        return [
            same | {"execId": str(t.time), "price": str(t.price), "size": str(t.amount), "time": str(t.time)}
            for t in reversed(trades)
        ]

    def answer(self, path, wish, subscribe):
        for topic in wish.get("args", ()):
            market = self.market(topic.split(".")[1], path.split("/")[-1])
            subscribe(market, partial(self._trades, topic))
        reply = "pong" if wish["op"] == "ping" else ""
        return [
            {"success": True, "ret_msg": reply, "conn_id": "1", "req_id": wish["req_id"], "op": wish["op"]}
        ]

    def _trades(self, topic, trades):
        same = {"s": topic.split(".")[1], "S": "Buy"}
        data = [
            same | {"T": t.time, "v": str(t.amount), "p": str(t.price), "i": f"{t.time}-{block}", "BT": block}
            for t, block in _with_off_book(trades)
        ]
        return [{"topic": topic, "type": "snapshot", "ts": trades[-1].time, "data": data}]


class Kraken(_Venue):
    name, markets = "kraken", _markets("USD")
    fees = ()

    def id(self, market):
        return f"X{market.base.replace('BTC', 'XBT')}ZUSD"

    def routes(self):
        assets = {name: {"altname": name[1:], "decimals": 8} for name in ("XXBT", "XETH", "ZUSD")}
        replies = {"Assets": lambda _: assets, "AssetPairs": self._pairs, "OHLC": self._candles}
        replies |= {"Time": lambda _: {"unixtime": self.clock() // 1000}, "Trades": self._recent}
        return {
            f"/0/public/{end}": lambda query, reply=reply: {"error": [], "result": reply(query)}
            for end, reply in replies.items()
        }

    def _pairs(self, _):
        return {self.id(m): self._pair(self.id(m)[1:4]) for m in self.markets}

    def _pair(self, base):
        names = {"altname": f"{base}USD", "wsname": f"{base}/USD", "base": f"X{base}", "quote": "ZUSD"}
        return names | {"pair_decimals": 2, "lot_decimals": 8, "fees": self.fees, "status": "online"}

    def _candles(self, query):
        """The newest 720, whatever `since` says."""
        step = int(query["interval"]) * MINUTE
        start = max(int(query["since"]) * 1000 + 1, (self.clock() // step - 719) * step)
        candles = self.candles(self.market(query["pair"]), step, start, 720)
        rows = [[c.time // 1000, *c[1:5], c.close, c.amount, 1] for c in candles]
        return {query["pair"]: rows, "last": self.clock() // 1000}

    def _recent(self, query):
        trades = self.recent_trades(self.market(query["pair"]))
        rows = [[str(t.price), str(t.amount), t.time / 1000, "b", "m", "", t.time] for t in trades]
        return {query["pair"]: rows, "last": f"{self.clock()}000000"}

    def answer(self, path, wish, subscribe):
        if wish["method"] == "ping":
            yield {"method": "pong"}
        for name in wish.get("params", {}).get("symbol", ()):
            subscribe(next(m for m in self.markets if m.name == name), partial(self._trades, name))
            result = {"channel": "trade", "snapshot": False, "symbol": name}
            yield {"method": "subscribe", "result": result, "success": True, "req_id": wish["req_id"]}

    def _trades(self, name, trades):
        same = {"symbol": name, "side": "buy", "ord_type": "market"}
        data = [
            same | {"price": t.price, "qty": t.amount, "trade_id": t.time, "timestamp": _iso(t.time)}
            for t in trades
        ]
        return [{"channel": "trade", "type": "update", "data": data}]


class Coinbase(_Venue):
    name, markets, omits_idle = "coinbase", _markets("USD"), True

    def id(self, market):
        return f"{market.base}-{market.quote}"

    def routes(self):
        products = "/api/v3/brokerage/market/products"
        return {
            "/v2/time": lambda _: {"data": {"epoch": self.clock() // 1000, "iso": _iso(self.clock())}},
            "/v2/currencies": lambda _: {"data": [{"id": "USD", "name": "US Dollar", "min_size": "0.01"}]},
            "/v2/currencies/crypto": lambda _: {
                "data": [{"asset_id": b, "code": b, "name": b} for b in BASES]
            },
            "/v2/exchange-rates": lambda _: {"data": {"currency": "USD", "rates": {}}},
            products: lambda q: {
                "products": [] if "product_type" in q else [*map(self._product, self.markets)]
            },
            products + "/{id}/candles": self._candles,
            products + "/{id}/ticker": lambda q: self._trades(
                m := self.market(q["id"]), self.recent_trades(m)
            ),
        }

    def _product(self, market):
        names = {"product_id": self.id(market), "base_currency_id": market.base, "quote_currency_id": "USD"}
        return names | {"product_type": "SPOT", "trading_disabled": False, "price_increment": "0.01"}

    def _candles(self, query):
        step = {"ONE_MINUTE": 1, "FIVE_MINUTE": 5, "ONE_HOUR": 60}[query["granularity"]] * MINUTE
        start, end = int(query["start"]) * 1000, int(query["end"]) * 1000
        if end - start > 350 * step:
            refuse(error="INVALID_ARGUMENT", message="number of candles requested should be less than 350")
        names = ("start", "open", "high", "low", "close", "volume")
        candles = self.candles(self.market(query["id"]), step, start, 350, end)
        return {
            "candles": [dict(zip(names, (str(c.time // 1000), *c[1:6]), strict=True)) for c in candles[::-1]]
        }

    def _trades(self, market, trades):
        """Newest first."""
        same = {"product_id": self.id(market), "side": "BUY"}
        rows = [
            {"trade_id": str(t.time), "price": str(t.price), "size": str(t.amount), "time": _iso(t.time)}
            for t in trades
        ]
        return {"trades": [same | row for row in reversed(rows)]}

    def answer(self, path, wish, subscribe):
        def message(kind, market, trades):
            events = [{"type": kind, **self._trades(market, trades)}]
            return [{"channel": "market_trades", "timestamp": _iso(self.clock()), "events": events}]

        for market in map(self.market, wish["product_ids"]):
            subscribe(market, partial(message, "update", market))
            yield from message(
                "snapshot", market, self.trades(market, self.clock() - HOUR, self.clock())[-50:]
            )


class Gate(_Venue):
    """Its history alone."""

    name, markets = "gate", _markets("USDT") + _markets("USDT", "linear", 0.0001)

    def id(self, market):
        return f"{market.base}_{market.quote}"

    def routes(self):
        spot = [{"id": self.id(m), "fee": "0.2", "trade_status": "tradable"} for m in self.of_kind("spot")]
        swaps = [
            {"name": self.id(m), "quanto_multiplier": str(m.size), "mark_price": str(price(m.base, 0))}
            for m in self.of_kind("linear")
        ]
        replies = {
            "spot/time": lambda _: {"server_time": self.clock()},
            "spot/currency_pairs": lambda _: spot,
            "futures/usdt/contracts": lambda _: swaps,
            "spot/candlesticks": lambda q: [
                [str(c.time // 1000), "0", c.close, c.high, c.low, c.open, c.amount, "true"]
                for c in self._candles(self.market(q["currency_pair"], "spot"), q)
            ],
            "futures/usdt/candlesticks": lambda q: [
                {
                    "t": c.time // 1000,
                    "o": c.open,
                    "h": c.high,
                    "l": c.low,
                    "c": c.close,
                    "v": float(c.amount),
                }
                for c in self._candles(self.market(q["contract"], "linear"), q)
            ],
            "{other:.*}": lambda _: [],
        }
        return {f"/api/v4/{path}": reply for path, reply in replies.items()}

    def _candles(self, market, query):
        step, start = _step(query["interval"]), int(query["from"]) * 1000
        if start < self.clock() - 10_000 * step:
            message = "Candlestick too long ago. Maximum 10000 points recently are allowed"
            refuse(label="INVALID_PARAM_VALUE", message=message)
        return self.candles(market, step, start, 2000, int(query["to"]) * 1000)
