"""What is measured, from an exciton model that has been built: vibronic states, bands, and rates.

Nothing here solves a molecule, so all of it can be done again from a result file. All is in atomic units.

    model.py       the exciton model as these calculations take it, and as a result file stores it
    chebyshev.py   the spectrum of a large matrix, without its eigenvectors
    holstein.py    the Hamiltonian with one vibration on each molecule
    davydov.py     the components into which a crystal splits a molecule's band
    emission.py    the fluorescence of the lowest vibronic states
    bands.py       the bands of a crystal, and their edges
    rates.py       hopping, diffusion, radiative decay and singlet fission
"""
