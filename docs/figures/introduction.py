"""Draw introduction.png beside this file: the weights of a butadiene's states, and the error against their number."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xrsolve

HERE = Path(__file__).resolve().parent
FILTERS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8

DECK = HERE.parents[1] / "inputs/butadiene_dimer.yaml"
GROUND_STATE = {"xr.roots": 1, "dynamic_correlation": False}
GROUND_STATE |= {f"fragments.{m}.active_space": "pi" for m in (0, 1)}

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "exact.h5"
    exact = xrsolve.run(DECK, path, overrides=GROUND_STATE | {"solver.filter": 1e-14}).energy
    by_sector = xrsolve.load_arrays(path, member="fragments/0/weights")
weights = np.sort(np.concatenate(list(by_sector.values())))[::-1]
runs = [xrsolve.run(DECK, overrides=GROUND_STATE | {"solver.filter": threshold}) for threshold in FILTERS]
counts = [sum(run.fragments[0].states.values()) for run in runs]
errors = [(run.energy - exact) * 1e6 for run in runs]

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.1), layout="constrained")
left.semilogy(np.arange(len(weights)) + 1, weights, ".")
left.annotate("the ground state", (1, weights[0]), (12, weights[0] / 3), arrowprops={"arrowstyle": "-"})
left.annotate("ions and excited states", (4, weights[3]), (20, 3 * weights[3]), arrowprops={"arrowstyle": "-"})
left.set(xlabel="State of one butadiene, by weight", ylabel="Weight in the dimer", title="Few states matter")
right.semilogy(counts, errors, "o-")
right.axhline(1, color="grey", linestyle=":")
right.set(xlabel="States kept of each butadiene", ylabel="Error / µEh", title="So the energy converges fast")
figure.savefig(HERE / "introduction.png", dpi=110)
