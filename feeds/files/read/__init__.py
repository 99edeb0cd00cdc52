"""Step two: make bars as the descriptions say."""
