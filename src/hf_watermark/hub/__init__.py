"""Saving and loading detectors, in folders and on the Hub."""
