"""The search beyond λ: longer holds, effects that many assets share, and what it could have found."""
