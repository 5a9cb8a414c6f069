"""Traces: read from files or generated."""
