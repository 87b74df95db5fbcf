"""The user's slots: times, cells, genes, expression, representation and design."""
