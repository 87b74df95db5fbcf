"""Which cells come from which: types, fates, lineages and their graph."""
