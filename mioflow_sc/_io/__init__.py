"""`mf.read`: from the files that users have to an AnnData."""
