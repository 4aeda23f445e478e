"""Orbitals and integrals from Psi4, which belongs to another Python and so runs as a worker process."""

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
from xrsolve.numerics.arrays import Array

ANSWERED = "xrsolve-answered"


def psi4_executable() -> str | None:
    return shutil.which("psi4")


def holds(functions: int, orbitals: int) -> bool:
    """Whether Psi4 holds all AO integrals: if they fit in a gigabyte, or are not many more than those asked for."""
    return functions <= max(90, 1.5 * orbitals)


class Psi4Backend:
    """Keeps one worker from `start`, or the first request, until `close`.

    Psi4 is told of whole atoms only. Its core potentials are optional, and in 1.3 wrong for some (ccECP of Be), so
    PySCF supplies the SCF and the one-electron operator wherever an atom has a potential or is a ghost.
    """

    name = "psi4"

    def __init__(self, memory: int, threads: int = 1) -> None:
        if (executable := psi4_executable()) is None:
            raise InputError("integrals: psi4 is asked for, but there is no `psi4` on PATH; use `integrals: pyscf`")
        self._executable, self._threads = executable, threads
        self._memory = int(max(min(memory // 2, WORKING_BYTES), 2**29))
        self._withheld = {"PYTHONHOME", "PYTHONPATH"}  # our modules, such as NumPy, may be built for another Python
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._process: subprocess.Popen[str] | None = None

    @cached_property
    def version(self) -> str:
        return str(self._ask({"task": "version"})["version"])

    def start(self) -> None:
        try:
            self._process = self._process or self._launch()
        except OSError as error:
            raise XRError(f"Psi4 could not be started ({error}); `integrals: pyscf` avoids it") from None

    def scf(self, molecule: Molecule, charge: int, multiplicity: int) -> Orbitals:
        """Psi4's, for a stable closed shell. Where there may be several solutions, both back ends share one search."""
        if _whole_atoms(molecule) and multiplicity == 1:
            answer = self._ask(self._request("scf", molecule, charge, multiplicity))
            if "coefficients" in answer:
                orbitals = Orbitals(answer["coefficients"][_psi4_positions(molecule)], answer["energies"])
                if is_stable(molecule, charge, orbitals):
                    return orbitals
        return PySCFBackend().scf(molecule, charge, multiplicity)

    def integrals(self, molecule: Molecule, core: Array, valence: Array) -> Integrals:
        both = np.hstack([core, valence])
        reordered = np.empty_like(both)
        reordered[_psi4_positions(molecule)] = both
        request = self._request("integrals", molecule, 0, 1 + sum(NUCLEAR_CHARGES[own] for own in molecule.symbols) % 2)
        request |= {"coefficients": reordered.tolist(), "cores": core.shape[1], "threads": self._threads}
        if molecule.fitting:
            request["fitting"] = self._basis_name(molecule.fitting, molecule.cartesian)
        answer = self._ask(request | {"held": not molecule.fitting and holds(molecule.functions, valence.shape[1])})
        one_body = answer["one_body"] if _whole_atoms(molecule) else one_electron(molecule, both)[1]
        return Integrals.folded(molecule, answer["overlap"], one_body, answer["field"], answer["two_body"])

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            with suppress(OSError):
                self._process.communicate()
        if self._scratch is not None:
            self._scratch.cleanup()
        self._process = self._scratch = None

    def _folder(self) -> Path:
        if self._scratch is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="xrsolve-psi4-", ignore_cleanup_errors=True)
        return Path(self._scratch.name)

    def _request(self, task: str, molecule: Molecule, charge: int, multiplicity: int) -> dict[str, Any]:
        """Only element symbols and numbers reach Psi4, never a user's text."""
        name = self._basis_name(molecule.shells, molecule.cartesian)
        atoms = [[symbol, *position] for symbol, position in zip(molecule.symbols, molecule.coordinates.tolist())]
        state = {"charge": charge, "multiplicity": multiplicity}
        return {"task": task, "atoms": atoms, "basis": name, "cartesian": molecule.cartesian, **state}

    def _basis_name(self, shells: dict[str, tuple[Shell, ...]], cartesian: bool) -> str:
        """That of a file in the worker's folder."""
        text = _gaussian_basis(shells, cartesian)
        name = "xr" + hashlib.sha256(text.encode()).hexdigest()[:16]
        (self._folder() / f"{name}.gbs").write_text(text)
        return name

    def _launch(self) -> subprocess.Popen[str]:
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
    return not molecule.potentials and all(molecule.nuclear_charges)


def _gaussian_basis(by_element: dict[str, tuple[Shell, ...]], cartesian: bool) -> str:
    lines = ["cartesian" if cartesian else "spherical", "", "****"]
    for symbol, shells in sorted(by_element.items()):
        lines.append(f"{symbol} 0")
        for shell in shells:
            lines.append(f"{SHELL_LETTERS[shell.momentum]} {len(shell.exponents)} 1.00")
            lines += [f"{exponent:.14f} {weight:.16f}" for exponent, weight in zip(shell.exponents, shell.coefficients)]
        lines.append("****")
    return "\n".join(lines) + "\n"


def _psi4_positions(molecule: Molecule) -> list[int]:
    """Where Psi4 keeps each of our basis functions. Its spherical ones run m = 0, +1, -1, ..., and p as z, x, y."""
    positions: list[int] = []
    for symbol in molecule.symbols:
        for shell in molecule.shells[symbol]:
            if molecule.cartesian:
                within = list(range(shell.size(True)))
            else:
                ours = (1, -1, 0) if shell.momentum == 1 else range(-shell.momentum, shell.momentum + 1)
                within = [2 * m - 1 if m > 0 else -2 * m for m in ours]
            positions += [len(positions) + offset for offset in within]
    return positions
