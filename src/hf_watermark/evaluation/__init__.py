"""Error rates against text length, on a model or in simulation. Reached through the command line."""
