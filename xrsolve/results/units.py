"""Factors that turn atomic units into the units in which results are shown (CODATA 2018)."""

MICRO = 1e6  # microhartree per hartree
KCAL_PER_MOL = 627.5094740631  # per hartree
WAVENUMBERS = 219474.6313632  # cm^-1 per hartree
ELECTRONVOLTS = 27.211386245988  # per hartree
KELVIN = 315775.02480407  # per hartree
SECONDS = 2.4188843265857e-17  # per atomic unit of time
DALTON = 1822.888486209  # electron masses per dalton
DEBYE = 2.541746473  # per atomic unit of the dipole
ROTATORY_CGS = 471.4436  # 1e-40 erg esu cm / gauss, per atomic unit of the rotatory strength
NANOMETRES = 1239.841984  # the wavelength of a photon of 1 eV
UNIT_SYMBOLS = {"angstrom": "Å", "bohr": "bohr"}  # for each value of the deck's `units`
