"""Options and keyring files to detectors."""
