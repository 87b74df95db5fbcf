"""What the README and the manual show beside the tables: headline figures and pictures."""
