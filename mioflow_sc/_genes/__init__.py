"""How genes change on the way."""
