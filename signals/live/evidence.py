"""What is known of the service's settings: the backtest's verdict, and that of the paper record."""

from dataclasses import dataclass

from tailedge.wire.messages import Label


@dataclass(frozen=True)
class Evidence:
    label: Label = "untested"
    text: str = "No backtest of these settings was found. Run `tailedge backtest` on this config."
    """One or two sentences for people, on where the label comes from."""
