"""Reading records, working through them in order, and writing results."""
