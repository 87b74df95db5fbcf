"""Our slots: the stored format, and the fit that it holds."""
