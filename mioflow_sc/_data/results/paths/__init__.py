"""Where cells are between the samples: paths, maps, and the place of new cells."""
