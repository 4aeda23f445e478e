"""H over a list of the products that matter, for many fragments at once. Start at `model.py`."""
