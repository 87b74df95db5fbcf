"""Whether the lineage tree, the fates, the growth rates and the cells' own times are right."""
