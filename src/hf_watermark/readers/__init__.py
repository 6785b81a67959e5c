"""Files, folders and standard input to records. `inputs/` has one file a format."""
