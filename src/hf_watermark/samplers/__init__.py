"""The public samplers. `mark.py` puts a scheme under a key, and the other files make its step fast."""
