"""Declaring a model, and tracing the declaration into an expression graph."""
