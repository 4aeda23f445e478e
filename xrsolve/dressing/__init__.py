"""Dynamic correlation, folded into the active-space integrals by second-order DSRG (SA-DSRG-PT2).

Throughout, m and n are inactive orbitals, u to z active ones, and e and f virtual ones. Holes i and j are inactive or
active, and particles a and b active or virtual. All is spin-free. Start at `dress.py`.
"""
