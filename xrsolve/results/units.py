"""One hartree in other units, and one dalton in electron masses (CODATA 2018)."""

MICRO = 1e6
KCAL_PER_MOL = 627.5094740631
WAVENUMBERS = 219474.6313632
ELECTRONVOLTS = 27.211386245988
KELVIN = 315775.02480407
DALTON = 1822.888486209
DEBYE = 2.541746473  # per atomic unit of the dipole
UNIT_SYMBOLS = {"angstrom": "Å", "bohr": "bohr"}
