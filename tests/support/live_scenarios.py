"""Bars and a rule for the live service that can be checked by eye."""

from dataclasses import replace

from support.markets import closes, rule_set
from tailedge.core.time import DAY
from tailedge.research.rules.rule_set import Rule

CRASH = rule_set(Rule(leader="zn", side="down", threshold=-0.02, target="fu", direction=-1))
# zn drops at 01:01:30 and at 01:04:00.
BARS = closes(zn=[100, 100, 97, 97, 97, 97, 97, 94, 94, 94], fu=[50] * 10)
# A feed that skips to the next day is believed after this, if it sends fewer than ten bars.
PROMPT = {"deadline": "50ms"}
# Fills at the signal's own close, which can be read off the bars. The default waits for a later trade.
CLOSE = {"fill": "close"}


def day(number):
    """`BARS`, so many days later."""
    return replace(BARS, times=BARS.times + number * DAY)


def clock(messages):
    return [message["time"][11:19] for message in messages]


def positions(site):
    """The changes of weight, without the messages that only repeat the target or renew it."""
    changes, before = [], {}
    for message in site.messages("positions"):
        held = {symbol: weight for symbol, weight in message["weights"].items() if weight}
        if held != before:
            changes.append((message["time"][11:19], message["weights"]))
        before = held
    return changes
