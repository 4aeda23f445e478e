"""Orbitals and integrals from Psi4, which belongs to another Python and so runs as a worker process.

The worker, `psi4_worker.py`, lives in a scratch folder. It gets each request as one line of JSON, writes its answer as
plain arrays to answer.npz, and then prints ANSWERED.
"""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.errors import InputError, XRError
from xrsolve.integrals.molecule import SHELL_LETTERS, Integrals, Molecule, Orbitals, Shell
from xrsolve.integrals.pyscf_backend import WORKING_BYTES, PySCFBackend, is_stable, one_electron
from xrsolve.integrals.steering import Steering
from xrsolve.numerics.arrays import Array

ANSWERED = "xrsolve-answered"  # the worker cannot import this, and spells it out too


def psi4_executable() -> str | None:
    """The path of the `psi4` on PATH, if there is one."""
    return shutil.which("psi4")


def holds_ao_integrals(functions: int, orbitals: int) -> bool:
    """Whether Psi4 is to hold all AO integrals of so many basis `functions`, for integrals over so many `orbitals`.

    It is if they fit in a gigabyte, or are not many more than those that are asked for.
    """
    return functions <= max(90, 1.5 * orbitals)


class Psi4Backend:
    """The `Backend` that keeps one Psi4 worker from `start`, or the first request, until `close`. `memory` is in bytes.

    Psi4 is told of whole atoms only. Its core potentials are optional, and in 1.3 wrong for some (ccECP of Be), so
    PySCF supplies the SCF and the one-electron operator wherever an atom has a potential or is a ghost.
    """

    name = "psi4"

    def __init__(self, memory: int, threads: int = 1) -> None:
        executable = psi4_executable()
        if executable is None:
            raise InputError("integrals: psi4 is asked for, but there is no `psi4` on PATH; use `integrals: pyscf`")
        self._executable = executable
        self._threads = threads
        self._memory = int(max(min(memory // 2, WORKING_BYTES), 2**29))
        self._withheld = {"PYTHONHOME", "PYTHONPATH"}  # our modules, such as NumPy, may be built for another Python
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._process: subprocess.Popen[str] | None = None

    @cached_property
    def version(self) -> str:
        return str(self._ask({"task": "version"})["version"])

    def start(self) -> None:
        """Launch the worker unless it is running, without waiting for it."""
        try:
            self._process = self._process or self._launch()
        except OSError as error:
            raise XRError(f"Psi4 could not be started ({error}); `integrals: pyscf` avoids it") from None

    def scf(self, molecule: Molecule, charge: int, multiplicity: int, steering: Steering | None = None) -> Orbitals:
        """The SCF orbitals: Psi4's for a stable closed shell that is not steered, and otherwise PySCF's.

        So wherever there may be several solutions, both back ends share one search, and find the same.
        """
        if _whole_atoms(molecule) and multiplicity == 1 and not (steering and steering.changes_the_search):
            answer = self._ask(self._request("scf", molecule, charge, multiplicity))
            if "coefficients" in answer:
                orbitals = Orbitals(answer["coefficients"][_psi4_positions(molecule)], answer["energies"])
                if is_stable(molecule, charge, orbitals):
                    return orbitals
        return PySCFBackend().scf(molecule, charge, multiplicity, steering)

    def integrals(self, molecule: Molecule, core: Array, valence: Array) -> Integrals:
        """The integrals over the `valence` orbitals, with the `core` folded in; fitted if the molecule says so."""
        orbitals = np.hstack([core, valence])
        reordered = np.empty_like(orbitals)
        reordered[_psi4_positions(molecule)] = orbitals
        electrons = sum(NUCLEAR_CHARGES[symbol] for symbol in molecule.symbols)
        request = self._request("integrals", molecule, 0, 1 + electrons % 2)  # any state that Psi4 accepts will do
        request |= {"coefficients": reordered.tolist(), "cores": core.shape[1], "threads": self._threads}
        if molecule.fitting:
            request["fitting"] = self._basis_name(molecule.fitting, molecule.cartesian)
        request["held"] = not molecule.fitting and holds_ao_integrals(molecule.functions, valence.shape[1])
        answer = self._ask(request)
        one_body = answer["one_body"] if _whole_atoms(molecule) else one_electron(molecule, orbitals)[1]
        return Integrals.folded(molecule, answer["overlap"], one_body, answer["field"], answer["two_body"])

    def close(self) -> None:
        """End the worker, and remove its folder."""
        if self._process is not None:
            self._process.kill()
            with suppress(OSError):
                self._process.communicate()
        if self._scratch is not None:
            self._scratch.cleanup()
        self._process = self._scratch = None

    def _folder(self) -> Path:
        """The worker's scratch folder, which is made at the first call."""
        if self._scratch is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="xrsolve-psi4-", ignore_cleanup_errors=True)
        return Path(self._scratch.name)

    def _request(self, task: str, molecule: Molecule, charge: int, multiplicity: int) -> dict[str, Any]:
        """The part of a request that describes the molecule.

        Only element symbols and numbers reach Psi4, never a user's text.
        """
        name = self._basis_name(molecule.shells, molecule.cartesian)
        atoms = [[symbol, *position] for symbol, position in zip(molecule.symbols, molecule.coordinates.tolist())]
        state = {"charge": charge, "multiplicity": multiplicity}
        return {"task": task, "atoms": atoms, "basis": name, "cartesian": molecule.cartesian, **state}

    def _basis_name(self, shells: dict[str, tuple[Shell, ...]], cartesian: bool) -> str:
        """Write a basis to a file in the worker's folder, and return the name under which Psi4 finds it."""
        text = _gaussian_basis(shells, cartesian)
        name = "xr" + hashlib.sha256(text.encode()).hexdigest()[:16]
        (self._folder() / f"{name}.gbs").write_text(text)
        return name

    def _launch(self) -> subprocess.Popen[str]:
        """Run the `psi4` executable with the worker as its input file."""
        folder = self._folder()
        shutil.copy(Path(__file__).with_name("psi4_worker.py"), folder / "worker.py")
        environment = {key: value for key, value in os.environ.items() if key not in self._withheld}
        environment |= {"PSI_SCRATCH": str(folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with (folder / "errors.txt").open("w") as errors:
            return subprocess.Popen(
                [self._executable, "--skip-preprocessor", "-i", "worker.py", "-o", "psi4.out"],
                cwd=folder, env=environment, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors,
                start_new_session=True,  # Ctrl-C is for the main process, which saves first
            )  # fmt: skip

    def _ask(self, request: dict[str, Any]) -> dict[str, Array]:
        """Send a request and wait for its answer. Raises XRError if Psi4 fails or dies."""
        self.start()
        process = self._process
        assert process is not None and process.stdin is not None and process.stdout is not None
        with suppress(BrokenPipeError):
            process.stdin.write(json.dumps(request | {"memory": self._memory}) + "\n")
            process.stdin.flush()
        if not any(line.strip().endswith(ANSWERED) for line in iter(process.stdout.readline, "")):
            last_words = (self._folder() / "errors.txt").read_text(errors="replace").strip()[-300:]
            if "ModuleNotFoundError" in last_words and "PYTHONPATH" in self._withheld & os.environ.keys():
                self._withheld.remove("PYTHONPATH")  # a cluster's module system may supply Psi4's own this way
                process.communicate()
                self._process = None
                return self._ask(request)
            self.close()
            raise XRError(f"Psi4 stopped unexpectedly ({last_words or 'no message'}); `integrals: pyscf` avoids it")
        with np.load(self._folder() / "answer.npz", allow_pickle=False) as stored:
            answer = dict(stored)
        if "error" in answer:
            raise XRError(f"Psi4 failed: {str(answer['error']).strip()}; `integrals: pyscf` avoids it")
        return answer


def _whole_atoms(molecule: Molecule) -> bool:
    """Whether no atom is a ghost or has a core potential."""
    return not molecule.potentials and all(molecule.nuclear_charges)


def _gaussian_basis(by_element: dict[str, tuple[Shell, ...]], cartesian: bool) -> str:
    """The text of a .gbs file with these shells."""
    lines = ["cartesian" if cartesian else "spherical", "", "****"]
    for symbol, shells in sorted(by_element.items()):
        lines.append(f"{symbol} 0")
        for shell in shells:
            lines.append(f"{SHELL_LETTERS[shell.momentum]} {len(shell.exponents)} 1.00")
            lines += [f"{exponent:.14f} {weight:.16f}" for exponent, weight in zip(shell.exponents, shell.coefficients)]
        lines.append("****")
    return "\n".join(lines) + "\n"


def _psi4_positions(molecule: Molecule) -> list[int]:
    """The place in Psi4's order of each of the molecule's basis functions.

    Psi4's spherical functions run m = 0, +1, -1, ..., and so p as z, x, y. Ours run from -l to l, and p as x, y, z.
    """
    positions: list[int] = []
    for symbol in molecule.symbols:
        for shell in molecule.shells[symbol]:
            if molecule.cartesian:
                within = list(range(shell.size(True)))
            else:
                projections = (1, -1, 0) if shell.momentum == 1 else range(-shell.momentum, shell.momentum + 1)
                within = [2 * m - 1 if m > 0 else -2 * m for m in projections]
            positions += [len(positions) + offset for offset in within]
    return positions
