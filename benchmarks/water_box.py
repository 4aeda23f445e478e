"""Snapshots of formaldehyde in water, from a small Monte Carlo simulation with a seed.

    python benchmarks/water_box.py WATERS FRAMES [NEAREST] > snapshots.xyz

The waters are TIP3P (Jorgensen and others, J. Chem. Phys. 79, 926, 1983), in a periodic cube at 1 g/cm³ and 298 K. The
formaldehyde stays in the middle, with point charges that give it about 2.9 D, as in water. Every atom of a snapshot is
then displaced a little at random, in place of the vibrations that the rigid molecules lack. With NEAREST, only so many
waters around the solute are written. This is a sample of structures to compute on, and no careful model of the liquid.
"""

import sys

import numba
import numpy as np

SOLUTE = np.array([[0, 0, -0.603], [0, 0, 0.605], [0, 0.9347, -1.182], [0, -0.9347, -1.182]])
WATER = np.array([[0, 0, 0], [0.757, 0.586, 0], [-0.757, 0.586, 0]])
# For the atoms of formaldehyde and then of water: the charge, and Lennard-Jones sigma in angstrom and epsilon in
# kcal/mol
PARAMETERS = np.array(
    [
        [0.50, 3.75, 0.105], [-0.50, 2.96, 0.210], [0.0, 2.42, 0.015], [0.0, 2.42, 0.015],
        [-0.834, 3.151, 0.152], [0.417, 0.0, 0.0], [0.417, 0.0, 0.0],
    ]
)  # fmt: skip
COULOMB, THERMAL = 332.06, 0.592  # in kcal/mol: of two unit charges 1 angstrom apart, and kT
REACH = 7.5  # angstrom between the first atoms of two molecules, beyond which they do not interact
VOLUME = 29.9  # cubic angstrom for each molecule
SETTLING, BETWEEN_FRAMES = 3000, 400  # sweeps over all waters
JITTER = 0.01  # angstrom


@numba.njit(fastmath=True)
def pair_energy(water, other, first_type, side):
    """The energy of a water with the nearest image of another molecule, whose atoms' types begin at `first_type`."""
    x, y, z = other[0, 0] - water[0, 0], other[0, 1] - water[0, 1], other[0, 2] - water[0, 2]
    sx, sy, sz = side * np.rint(x / side), side * np.rint(y / side), side * np.rint(z / side)
    if (x - sx) ** 2 + (y - sy) ** 2 + (z - sz) ** 2 > min(REACH, side / 2) ** 2:
        return 0.0
    energy = 0.0
    for a in range(3):
        for b in range(len(other)):
            squared = (other[b, 0] - water[a, 0] - sx) ** 2 + (other[b, 1] - water[a, 1] - sy) ** 2
            squared += (other[b, 2] - water[a, 2] - sz) ** 2
            energy += COULOMB * PARAMETERS[4 + a, 0] * PARAMETERS[first_type + b, 0] / np.sqrt(max(squared, 1.0))
            if a == 0 and PARAMETERS[first_type + b, 2]:
                sixth = (PARAMETERS[4, 1] * PARAMETERS[first_type + b, 1] / squared) ** 3
                energy += 4 * np.sqrt(PARAMETERS[4, 2] * PARAMETERS[first_type + b, 2]) * (sixth**2 - sixth)
    return energy


@numba.njit
def sweep(waters, side, sweeps, random):
    """Try to move and turn each water so many times, by Metropolis's rule."""
    for step in range(sweeps * len(waters)):
        m = step % len(waters)
        old, new = waters[m], waters[m].copy()
        axis, angle = random.integers(0, 3), random.uniform(-0.4, 0.4)
        u, v = (axis + 1) % 3, (axis + 2) % 3
        for atom in (1, 2):
            du, dv = old[atom, u] - old[0, u], old[atom, v] - old[0, v]
            new[atom, u] = old[0, u] + du * np.cos(angle) - dv * np.sin(angle)
            new[atom, v] = old[0, v] + du * np.sin(angle) + dv * np.cos(angle)
        new += random.uniform(-0.2, 0.2, 3)
        change = pair_energy(new, SOLUTE, 0, side) - pair_energy(old, SOLUTE, 0, side)
        for n in range(len(waters)):
            if n != m:
                change += pair_energy(new, waters[n], 4, side) - pair_energy(old, waters[n], 4, side)
        if change < -THERMAL * np.log(random.random()):
            waters[m] = new - side * np.rint(new[0] / side)


def snapshots(count, frames, seed=0):
    """Yield the formaldehyde's atoms and the waters[molecule, atom, axis] of each frame, the nearest water first."""
    random = np.random.default_rng(seed)
    side, along = (VOLUME * (count + 1.5)) ** (1 / 3), int(np.ceil((count + 8) ** (1 / 3)))
    places = (np.array(list(np.ndindex(along, along, along))) + 0.5) / along * side - side / 2
    waters = random.permutation(places[np.argsort(np.linalg.norm(places, axis=1))[8:]])[:count, None] + WATER
    for frame in range(frames):
        sweep(waters, side, BETWEEN_FRAMES if frame else SETTLING, random)
        by_distance = waters[np.argsort(np.linalg.norm(waters[:, 0], axis=1))]
        yield tuple(atoms + random.normal(0, JITTER, atoms.shape) for atoms in (SOLUTE, by_distance))


def as_xyz(solute, waters):
    """One frame as the text of an XYZ file."""
    atoms = [*zip("COHH", solute), *zip("OHH" * len(waters), waters.reshape(-1, 3))]
    lines = (f"{symbol} {x:.3f} {y:.3f} {z:.3f}\n" for symbol, (x, y, z) in atoms)
    return f"{len(atoms)}\nFormaldehyde in water, from benchmarks/water_box.py\n" + "".join(lines)


if __name__ == "__main__":
    count, frames, *nearest = map(int, sys.argv[1:])
    for solute, waters in snapshots(count, frames):
        print(as_xyz(solute, waters[: min(nearest, default=count)]), end="")
