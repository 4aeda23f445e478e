"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import xrsolve

LAYERS = [
    "version",
    "errors",
    "congruence",
    "deck",
    "numerics",
    "integrals",
    "fragment",
    "orbitals",
    "dressing",
    "xr",
    "optimize",
    "expansion",
    "properties",
    "excitons",
    "polarization",
    "observables",
    "fci_solver",
    "results",
    "calculation",
    "jobs",
    "api",
    "cli",
]


ROOMS = [
    "keys",
    "checkpoints",
    "sites",
    "workspace",
    "systems",
    "pieces",
    "stored_forms",
    "plan",
    "steps",
    "preparation",
    "memory",
    "sizes",
    "report",
    "methods",
    "corrections",
    "point",
]


@pytest.mark.parametrize(("package", "layers"), [("xrsolve", LAYERS), ("xrsolve.calculation", ROOMS)])
def test_each_part_imports_only_from_earlier_ones(package, layers):
    root = Path(xrsolve.__file__).parents[1].joinpath(*package.split("."))
    for path in (path for path in root.rglob("*.py") if path.parent != root or path.stem[0] != "_"):
        layer = layers.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(f"{package}."):
                imported = node.module.removeprefix(f"{package}.").split(".")[0]
                assert layers.index(imported) <= layer, f"{path} imports {node.module}"
