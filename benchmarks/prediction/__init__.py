"""How well the cells of an unseen time are predicted, and whether paths stay among the cells."""
