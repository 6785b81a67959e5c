"""Marking in transformers' continuous batching, where processors see no ids and run inside a compiled graph."""
