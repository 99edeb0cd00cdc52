"""Whether a backtest's profit survives costs, delay and luck: the labels, and what can decide one."""

from enum import StrEnum
from typing import Literal, Self

Label = Literal["edge", "unproven", "gross only", "no edge", "too little data"]


class Cause(StrEnum):
    """What decided a verdict."""

    label: Label

    def __new__(cls, value: str, label: Label) -> Self:
        cause = str.__new__(cls, value)
        cause._value_, cause.label = value, label
        return cause

    FEW_DAYS = "few days", "too little data"
    UNTESTED = "nothing could be tested", "too little data"
    RARE_SIGNALS = "rare signals", "too little data"
    BLIND = "a blind test", "too little data"
    NO_RULES = "no rules", "no edge"
    RUIN = "ruin", "no edge"
    ARTEFACTS = "artefacts", "no edge"
    LUCK = "no better than luck", "no edge"
    SIZE = "no size", "no edge"
    LATENCY = "latency", "no edge"
    COSTS = "costs", "gross only"
    NO_COSTS = "costs not stated", "gross only"
    FIRST_PRICE = "the first price", "unproven"
    SMOOTHED = "prices that were not traded", "unproven"
    CLOCK = "a clock in doubt", "unproven"
    UNKNOWN_TERMS = "terms that are not known", "unproven"
    DATA_FAULT = "fault in the data", "unproven"
    FRAIL = "too weak to prove", "unproven"
    TRIES = "too many tries", "unproven"
    """Or a weaker label, where the tries explain the gain before costs too."""
    PROFIT = "profit", "edge"
