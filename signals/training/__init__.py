"""What a training window teaches a strategy: which rules to trade, and what they should earn."""
