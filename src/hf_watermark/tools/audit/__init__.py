"""Error rates of a deployment, of a local model or in simulation. Reached through the command line."""
