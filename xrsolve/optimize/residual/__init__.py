"""The default solver, which grows the spaces along the residual."""
