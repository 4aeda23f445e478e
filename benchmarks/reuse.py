"""What `--reuse` saves on a crystallite of ethylene, and how far its energies are from those of a run without it.

Each run reuses the file of the one before. MB is the size of its file.
"""

import tempfile
from pathlib import Path

import numpy as np
from measure import INPUTS, header, row, warm_up, xrsolve

DECK = INPUTS / "ethylene_crystal.yaml"
CHANGES = ("fragments.0.cells=[5,4,5]", "xr.roots=12", "many_body.cutoff=4.2", "dynamic_correlation={flow: 1}")

warm_up()
header("Change", "Seconds", "With `--reuse`", "Largest difference / Eh", "MB")
with tempfile.TemporaryDirectory() as folder:
    overrides = ["fragments.0.cells=[2,2,2]"]
    earlier = Path(folder, "first.h5")
    first = xrsolve("run", DECK, "-o", earlier, overrides=overrides)
    row(f"`{overrides[0]}`", first.seconds, "", "", earlier.stat().st_size / 1e6)
    for number, change in enumerate(CHANGES):
        overrides.append(change)
        file = Path(folder, f"{number}.h5")
        afresh = xrsolve("run", DECK, overrides=overrides)
        reusing = xrsolve("run", DECK, "-o", file, "--reuse", earlier, overrides=overrides)
        difference = np.abs(np.subtract(reusing.data["energies"], afresh.data["energies"])).max()
        row(f"`{change}`", afresh.seconds, reusing.seconds, f"{difference:.0e}", file.stat().st_size / 1e6)
        earlier = file
