"""One fragment: strings, kernels, operators, state spaces and FCI."""
