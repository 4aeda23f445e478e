"""From a deck to results: planning, executing and saving."""
