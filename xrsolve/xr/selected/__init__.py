"""H over a list of the products that matter, for many fragments at once.

N fragments have states^N products, and nearly all are without weight, since a product of two light states is lighter
still. So only the heavy ones are kept, as in selected CI. They form a list, and not dense blocks or a chain of tensors:
the weights fall smoothly over many decades in every block, and a compact cluster has no good order for a chain. The
selection follows the tensor product selected CI of Abraham, Mayhall and co-workers, but here the fragments' states are
optimized too. H must be symmetric, so the orbitals are orthonormal.

One idea saves most of the work. Each product has an expected amplitude, and each term a size. The products are sorted
by amplitude, so a loop over them can stop as soon as amplitudes times size fall below a cutoff.

Read `xrsolve.xr.product_list` first, and then the files in this order:

    selected_model  the model, and how finely it screens H for each purpose
    clusters        the terms of H, sorted by the fragments that they touch and packed into arrays
    rows            the fragments' operator matrices, packed likewise
    ranked          the products by descending amplitude, and the helpers that the kernels share
    matrix          H among the selected products, as a sparse matrix
    elements        the kernels that find and compute its elements
    reach           new products: those to which H leads from the selected ones
    probing         new states and the error: the residual, sampled by random products
    expectations    the values of single strings, for density matrices
    small           a shortcut to the matrices of fragments with very few orbitals
"""
