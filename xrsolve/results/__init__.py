"""What a calculation yields, and how it is stored, tabulated and drawn."""
