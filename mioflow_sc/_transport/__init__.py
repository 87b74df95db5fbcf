"""Which cells come from which."""
