"""What stops trading or warns of it: bad prices, risk limits, and gains below the promise."""
