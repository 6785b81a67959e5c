"""The readers of the input formats. `readers/recognition.py` lists them, and picks one for each file."""
