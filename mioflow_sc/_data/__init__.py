"""Everything that knows the slots of an AnnData."""
