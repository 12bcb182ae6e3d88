"""Single runs and ensembles, and their results."""
