"""The default solver, which grows the fragments' spaces along the residual r = (H - E) Psi. Start at `solver.py`.

the loop           solver, precision (the filter), convergence (when to stop), multiplicity (one total spin)
one step           iteration, and its two forms: complete (over all products) and selecting (over a list of them)
new states         enlarge, projections and sketch for all products; probes for a list; directions for both
the right roots    search, with levels, coupling, first_model and candidates; or following, if there are targets
"""
