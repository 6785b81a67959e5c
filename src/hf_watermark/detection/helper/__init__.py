"""The helper model: it reads a text, and says how much choice each token had."""
