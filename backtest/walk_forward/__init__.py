"""The windows, the loop driven through them, and the baselines beside it."""
