"""From ticks to bars."""
