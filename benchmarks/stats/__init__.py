"""Whether tests and intervals keep their error rates, and what they detect."""
