"""The many-body methods: the whole system at once, or sums over small groups. Start at `table.py`."""
