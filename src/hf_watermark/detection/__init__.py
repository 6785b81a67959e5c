"""From text or ids to pivots, verdicts and spans."""
