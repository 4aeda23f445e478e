"""Infinite crystals with vibrations, from the deck that `xrsolve init` writes, against measurements.

    python benchmarks/crystals.py measured ACENES.json FOLDER NAME=CRYSTAL.cif [NAME=CRYSTAL.cif ...]
    python benchmarks/crystals.py basis FOLDER NAME
    python benchmarks/crystals.py transfer HAB11.json [MOLECULE ...]

Decks, results and pictures stay in FOLDER, and a result that is there already is resumed. `basis` shows how the
Davydov splitting of such a result settles with the vibronic basis. docs/how-to/benchmark-data.md tells where the data
are from. Their layouts are

    {NAME: [{"quantity": name, "value": number, "unit": name, "status": "seen" or "recalled"}, ...]}
    {"molecules": {name: {"geometry": atom lines, "direction": vector, "distance": [Å], "coupling_mev": [meV]}}}

Values that were only recalled are not printed.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import header, row, xrsolve

from xrsolve import init, run
from xrsolve.excitons.lattice import cell_numbers, cells_within
from xrsolve.observables.davydov import components
from xrsolve.results.exciton_files import stored_model
from xrsolve.results.units import ELECTRONVOLTS, WAVENUMBERS

# The state that each measurement on the lone molecule gives, and its sign
LEVELS = {
    "s1_gas": ("S1", 1),
    "t1_gas": ("T1", 1),
    "ionization_gas": ("hole", 1),
    "electron_affinity_gas": ("electron", -1),
}


def computed_values(result):
    """Our value of each quantity in hartree, under the name that its measurements have."""
    crystal, gains, values = result["crystal"], result["many_body"]["polarization"], {}
    for state in ("S1", "T1"):
        split = crystal["davydov"][state]
        values |= {
            f"{state.lower()}_crystal": split["components"][0]["energy"],
            f"{state.lower()}_davydov": split["splitting"],
            f"{state.lower()}_davydov_with_ion_pairs_raised": split["splitting"] + split["change_with_ion_pairs"],
        }
    return values | {
        "transport_gap": crystal["transport_gap"],
        "hole_polarization": -gains["hole"],
        "polarization_hole_plus_electron": -gains["hole"] - gains["electron"],
    }


def measured_levels(seen, vibrations):
    """The `levels` in eV that were measured on the lone molecule, made vertical by our relaxation energies."""
    levels = {}
    for one in (one for one in seen if one["quantity"] in LEVELS):
        state, sign = LEVELS[one["quantity"]]
        energy = one["value"] * (ELECTRONVOLTS / WAVENUMBERS if one["unit"] == "cm-1" else 1)
        levels[state] = round(sign * energy + vibrations[state]["relaxation_energy"] * ELECTRONVOLTS, 4)
    has_both_ions = {"hole", "electron"} <= set(levels)  # their errors partly cancel, so one alone does harm
    return {state: energy for state, energy in levels.items() if has_both_ions or state[0] in "ST"}


def measured(references, folder, *crystals):
    """Each crystal's origins, splittings and gap, as computed and with measured levels, beside the measured ones."""
    known, folder = json.loads(Path(references).read_text()), Path(folder).resolve()
    for name, structure in (text.split("=") for text in crystals):
        deck, file = folder / f"{name}.yaml", folder / f"{name}.h5"
        deck.write_text(init(Path(structure).resolve()))
        whole = xrsolve("run", deck, "-o", file, "--resume")
        picture = xrsolve("spectrum", file, "--polarization=a", "--polarization=b", "-o", folder / f"{name}.png")
        (vibrations,) = whole.data["vibrations"].values()
        seen = [one for one in known[name] if one["status"] == "seen"]
        levels = measured_levels(seen, vibrations)
        given = xrsolve("run", deck, "--reuse", file, overrides=[f"many_body.levels={levels}"]) if levels else whole
        header(name.capitalize(), "Computed / eV", "cm⁻¹", f"With levels {levels} / eV", "cm⁻¹", "Measured")
        values = computed_values(whole.data), computed_values(given.data)
        for quantity in values[0]:
            cells = (own[quantity] * unit for own in values for unit in (ELECTRONVOLTS, WAVENUMBERS))
            row(quantity, *cells, "; ".join(f"{x['value']} {x['unit']}" for x in seen if x["quantity"] == quantity))
        gains = (f"{state} {own['relaxation_energy'] * 1000 * ELECTRONVOLTS:.0f}" for state, own in vibrations.items())
        print(f"\nRelaxation / meV: {', '.join(gains)}.")
        print(f"{whole.seconds:.0f} s and {whole.megabytes:.0f} MB; spectrum {picture.seconds:.0f} s", flush=True)


def basis(folder, name):
    """The origin and the splitting of S1 with other numbers of quanta, and other neighbours that may vibrate."""
    model = stored_model(Path(folder, f"{name}.h5"), 0)
    count, default = len(model.centres), model.vibration
    sites = (np.arange(count) + count * cell_numbers(cells_within(model.crystal.vectors, 50))[:, None]).ravel()
    distances = np.linalg.norm(model.positions(sites) - model.centres[:, None], axis=2)
    within = np.argwhere((distances > 0) & (distances < 26))
    bases = {
        "Default": default,
        "Four more quanta": replace(default, quanta=default.quanta + 4),
        "No neighbour": replace(default, neighbours=default.neighbours[:0]),
        "Neighbours to 13.8 Å": replace(default, neighbours=np.column_stack([within[:, 0], sites[within[:, 1]]])),
    }
    header("Basis", "Quanta", "Neighbours", "Origin / cm⁻¹", "Splitting / cm⁻¹")
    for title, vibration in bases.items():
        (found,) = components(replace(model, vibration=vibration), model.blocks["singlet"], model.dipoles, [0])
        energies = [one.energy * WAVENUMBERS for one in found]
        row(title, vibration.quanta, len(vibration.neighbours) // count, energies[0], f"{np.ptp(energies):.1f}")


def transfer(references, *names):
    """The hole's transfer integral in stacked dimers, as half the splitting of the cation, in 6-31+G*."""
    molecules, errors = json.loads(Path(references).read_text())["molecules"], []
    header("Molecule", "Computed / meV", "Reference")
    for name in names or molecules:
        entry, found = molecules[name], []
        first = {"geometry": entry["geometry"], "active_space": {"select": "pi", "optimize": False}}
        deck = {"basis": "6-31+g*", "dynamic_correlation": True, "density_fitting": True, "xr": {"multiplicity": 2}}
        for distance in entry["distance"]:
            second = first | {"translate": [distance * x for x in entry["direction"]]}
            result = run(deck | {"fragments": [first, second], "many_body": {"charge": 1, "states": {"ions": 1}}})
            found.append(abs(result.many_body.pairs[0].couplings["hole"]) * 1000 * ELECTRONVOLTS)
        errors += list(np.divide(found, entry["coupling_mev"]) - 1)
        row(name, np.round(found, 1).tolist(), entry["coupling_mev"])
    print(f"\nMean error {np.abs(errors).mean():.1%}, largest {np.abs(errors).max():.1%}")


if __name__ == "__main__":
    {part.__name__: part for part in (measured, basis, transfer)}[sys.argv[1]](*sys.argv[2:])
