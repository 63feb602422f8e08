"""What every part of the solver shares: the model, the problem, the state and the tolerance."""
