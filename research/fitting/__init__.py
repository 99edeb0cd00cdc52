"""From a window of bars to tested pairs and the rules among them."""
