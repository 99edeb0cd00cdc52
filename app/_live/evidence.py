"""Finds the backtest's verdict for the settings that the service is about to run."""

from tailedge._config.model import Config
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.evidence import Evidence


def find_evidence(config: Config, rules: RuleSet | None) -> Evidence:
    return Evidence()
