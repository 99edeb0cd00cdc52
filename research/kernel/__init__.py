"""The compiled sign-flip test: `entries` lists a pair's tail once, and `walk` runs flips down that list."""
