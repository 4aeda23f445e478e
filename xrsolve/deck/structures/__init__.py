"""Structure files of all formats, and crystals. Start at `formats.py`."""
