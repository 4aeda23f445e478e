"""Imports run one way."""

import ast
from pathlib import Path

import xrsolve

LAYERS = [
    "version",
    "errors",
    "deck",
    "numerics",
    "integrals",
    "orbitals",
    "fragment",
    "xr",
    "optimize",
    "manybody",
    "properties",
    "results",
    "calculation",
    "jobs",
    "api",
    "cli",
]


def test_each_package_imports_only_from_earlier_ones():
    root = Path(xrsolve.__file__).parent
    for path in root.rglob("[!_]*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("xrsolve."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path} imports {node.module}"
