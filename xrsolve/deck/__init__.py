"""From the text of a deck, the YAML input of a calculation, to a validated, frozen `Deck`.

Nothing here imports Numba or PySCF, so a faulty deck is refused at once. Parsers of single values raise ValueError with
the cause, and `DeckSource.error` turns that into an InputError that names the key and its line.

Read the files in this order.

What a deck is:
    schema.py         its sections and keys, with their meanings and defaults
    methods.py        the many-body methods, and what each supports
    fragment.py       `Fragment`: the electrons, spin and frozen core that a fragment's keys give
    resolved.py       `Deck`, which holds the fragments, and which the rest of the program uses
    reader.py         the steps from text to a `Deck`, which call the files below

From text to keys:
    text.py           decoding files, and numbers as people type them
    source.py         YAML to plain data that remembers its lines; overrides
    values.py         the types that many keys share
    key_parsers.py    the keys that have a syntax of their own
    orbital_names.py  orbital numbers and AO labels
    expressions.py    arithmetic with the deck's variables
    ranges.py         the points of a scan

From keys to fragments:
    elements.py       elements and isotopes
    geometry.py       atom lines, Cartesian or of a Z-matrix
    placement.py      the positions of atoms, after rotations and translations
    connectivity.py   which atoms are near or bonded to each other
    fragment_list.py  the entries under `fragments`
    structures/       structure files and crystals
    trajectory.py     the frames of a structure file, which a scan steps through
    psi4_block.py     a pasted Psi4 molecule
    partition.py      fragments that share an FCIDUMP file or one molecule

Questions about the finished deck:
    combinations.py   keys that cannot go together
    plausibility.py   geometries that are no real molecule
    spins.py          which exchange couplings it asks for

The other way round, `template.py` writes a deck for a structure file.
"""
