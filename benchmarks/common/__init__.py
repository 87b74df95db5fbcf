"""What all benchmarks share: the real studies, the scorers and the manual's tables."""
