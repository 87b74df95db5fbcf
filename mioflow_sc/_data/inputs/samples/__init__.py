"""The check of each sample by itself: one time, condition and replicate."""
