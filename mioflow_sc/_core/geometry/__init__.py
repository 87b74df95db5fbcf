"""The diffusion geodesic, and the autoencoder that learns it."""
