"""Histories, single runs and ensembles, and their results."""
