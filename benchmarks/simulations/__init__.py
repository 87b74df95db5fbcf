"""Simulated studies whose true answers are known. The tests use them too."""
