"""Whether a result would hold in another experiment: intervals and tests."""
