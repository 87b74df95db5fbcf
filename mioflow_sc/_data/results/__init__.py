"""A fit's answers in the user's terms: lineages, fates and decoded genes."""
