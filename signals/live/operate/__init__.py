"""Watching the live service: paper trading, the status page, metrics and alerts."""
