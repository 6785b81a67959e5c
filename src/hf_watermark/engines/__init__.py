"""The mark inside other people's servers. No engine is imported until it is used."""
