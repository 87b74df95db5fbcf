"""The lineage tree, fates, lineages and paths."""
