"""From text as it is given to token ids, and back to its characters."""
