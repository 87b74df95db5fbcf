"""Whether a result would hold on cells that it has not seen."""
