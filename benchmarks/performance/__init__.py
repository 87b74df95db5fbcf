"""How much time and memory an analysis takes, and whether it succeeds on large studies."""
