"""From bars as they were read to bars that can be traded: sessions, actions, rolls and checks."""
