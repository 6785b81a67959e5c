"""Scores of pivots, and the null distribution of their sum. Nothing here knows of tokens, keys or schemes."""
