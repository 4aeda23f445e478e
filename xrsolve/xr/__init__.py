"""Excitonic renormalization (XR): the Hamiltonian over products of a few correlated states of each fragment.

Each fragment has its own orbitals, and a handful of states that are CI vectors over its own determinants. The wave
function of the whole system is expanded in antisymmetrized products of those states,

    |Psi> = sum c[i, j, ...] |i>_0 |j>_1 ...

Every creator and annihilator in H belongs to one fragment, so a matrix element between two products is integrals times
the fragments' transition densities <i| c_p ... a_q |j>. No determinant of the whole system is ever formed. If every
fragment has all its states, the result is full CI; `xrsolve.optimize` looks for the few that matter.

The orbitals of different fragments overlap, unless they have been orthonormalized together. XR[0] then takes the duals
of the products as its bras, which leaves the formulas as they are but makes H unsymmetric. XR[n] puts the overlap back
to order n.

Words that all files use:

    sector      A fragment's numbers of alpha and of beta electrons.
    excess      Alpha minus beta electrons, which is twice the spin projection M.
    space       A fragment's states, by sector.
    product     One state of each fragment: a basis vector of the whole system.
    block       One sector of each fragment, and all the products that have those sectors.
    model       The fragments' spaces, and H over their products.
    root        An eigenstate of a model. Sets of vectors are the rows of an array.
    operator    A family of strings of creators and annihilators on one fragment, such as all c_p a_q of alpha spin.
    label       The index of one member of such a family, such as the pair (p, q).
    shift       What an operator adds to a sector.
    term        A sum of products of operators on up to four fragments. Its coefficients are its coupling.
    irrep       A representation of the point group, as a number. Irreps multiply by exclusive or.
    mirror      The image of a state or an operator when alpha and beta are exchanged.
    twins       Two fragments that a symmetry exchanges, and that share their states and matrices.
    dual        The dual of orbital q is sum over p of |p> (s^-1)[p, q], for the overlap matrix s. It overlaps orbital q
                by 1 and all others by 0. The dual of a product is that product with duals in place of its orbitals.
    weight      A squared amplitude, or a sum of such: a probability. What has much of it is heavy, and the rest light.

Read the files in this order. The first group is the method, and the others can be read as they are needed.

    The method          terms           H as a sum of products of fragment operators
                        dealing         how a string of operators is split among the fragments, and its sign
                        products        the basis of products, and the layout of a vector
                        any_model       what a model offers to the solvers
                        complete_model  the model over all products
                        meanfield       a cheap approximation to H, for guesses and energy denominators
                        eigen           the left and right eigenvectors
                        gradient        the part of H Psi outside a fragment's space, where better states lie
    Higher orders       overlap         the series in the overlap between fragments
                        orders          the roots of XR[n]
    Properties          charges, spin, densities
    H times a vector    chains, contraction, kernels
    One total spin      coupled, spin_tensors, multiplets
    Many fragments      product_list, and then the package `selected`

The method is that of Dutoi and co-workers. "The paper" is M. Bauer, P. Norman, A. Dreuw and A. D. Dutoi, Optimization
of Fragment State Spaces within the Excitonic Renormalization Framework.
"""
