"""Plots of results. Each takes Matplotlib axes, and returns them."""
