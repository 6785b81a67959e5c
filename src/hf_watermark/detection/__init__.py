"""From a text to a verdict, in the four steps of `pipeline.py`."""

# Numbers the repairs and the fitted laws. A saved detector names its edition, and so repeats its p-values for ever.
# 1. The repairs of damage to characters and layout; a helper's laws from a formula.
# 2. Also the repair of JSON's escapes; a chat helper reads inside its template, with fitted laws.
EDITION = 2
