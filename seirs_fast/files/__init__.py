"""Scenarios, history tables and saved results. docs/files.md gives the formats."""
