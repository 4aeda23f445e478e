"""A peer for scan.py: the script that one would write for the Be2 curve without xrsolve.

    python benchmarks/pyscf_scan.py R...

Prints the CASCI energies at those distances, in angstrom, as JSON.
"""

import json
import sys

from pyscf import gto, mcscf, scf

fields = (
    scf.RHF(gto.M(atom=f"Be 0 0 0; Be 0 0 {r}", basis="6-31g", symmetry="D2h", verbose=0)).run() for r in sys.argv[1:]
)
print(json.dumps([mcscf.CASCI(field, 16, 4).kernel()[0] for field in fields]))
