"""A scheme under a key, and the one step that chooses marked tokens."""
