"""Where a cell is a little later: the neural ODE and its training."""
