"""From texts to verdicts in four steps: `read`, `select_terms`, `scan` and `conclude`. `pipeline.py` runs them."""
