"""The chemistry of one geometry, from a deck to its result. Start at `point.py`."""
