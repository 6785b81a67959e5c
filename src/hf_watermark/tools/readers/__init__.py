"""Files, folders and standard input to records. `recognition.py` lists the formats and their readers."""
