"""The event engine, and the live service around it."""

import lazy_loader

# The public names are imported on first use. Type checkers read them from __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    "tailedge",
    submod_attrs={
        "execution.settings": ["ExecutionSettings"],
        "signals.engine": ["Engine", "Step"],
        "strategies.protocol": ["Signal"],
    },
)
