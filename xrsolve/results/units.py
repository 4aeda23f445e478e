"""One hartree in other units, and one dalton in electron masses (CODATA 2018)."""

MICRO = 1e6
KCAL_PER_MOL = 627.5094740631
WAVENUMBERS = 219474.6313632
ELECTRONVOLTS = 27.211386245988
KELVIN = 315775.02480407
DALTON = 1822.888486209
DEBYE = 2.541746473  # per atomic unit of the dipole
ROTATORY_CGS = 471.4436  # 1e-40 erg esu cm / gauss, per atomic unit of the rotatory strength
NANOMETRES = 1239.841984  # the wavelength of a photon of 1 eV
UNIT_SYMBOLS = {"angstrom": "Å", "bohr": "bohr"}
