"""From a text to a verdict, in the four steps of `pipeline.py`."""

# Numbers the repairs and the fitted distributions. A saved detector names its edition, so its p-values never change.
# 1. The repairs of damage to characters and layout. A helper model's distributions come from a formula.
# 2. Also the repair of JSON's escapes. A chat helper reads inside its template, with fitted distributions.
# 3. A helper reads after the start token also where that token's id is 0. Also the rule for near-ties.
# 4. The text exactly as given is a variant. Also the repairs of streams, escaped letters, gutters and Markdown.
EDITION = 4
