"""Plumbing that knows nothing of cells."""
