"""How genes change on the way, and what setting them would do."""
