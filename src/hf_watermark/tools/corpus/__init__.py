"""A run over many records: batches, processes, resuming and results."""
