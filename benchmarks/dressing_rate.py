"""The share of the machine's matrix-product rate that the dressing of inputs/tetracene_dimer.yaml reaches.

Only its two largest kinds of product are counted: those that make the natural auxiliary functions, and those that make
(ia|jb) from them. A symmetric product counts half. The time is that of the whole stage, so the share is a lower bound.
"""

import time
from unittest.mock import patch

import numpy as np
from measure import INPUTS, header, row, warm_up

import xrsolve
from xrsolve.integrals import fitted_repulsion

operations = []  # a list, since several threads add to it
compress, block = fitted_repulsion.compress, fitted_repulsion.FactorProducts.block


def counted_compress(factors, gaps, *arguments):
    kept = compress(factors, gaps, *arguments)
    operations.append(len(factors) * gaps.size * (len(factors) + 2 * kept))
    return kept


def counted_block(products, first, second, particles=slice(None)):
    integrals = block(products, first, second, particles)
    symmetric = first == second and particles == slice(None)
    operations.append((1 if symmetric else 2) * products.rows * integrals.size)
    return integrals


def product_rate(size=4000):
    """The operations a second of the fastest of a few large products in single precision, on all cores."""
    first, second = np.ones((2, size, size), np.float32)
    seconds = []
    for _ in range(5):
        begun = time.perf_counter()
        first @ second
        seconds.append(time.perf_counter() - begun)
    return 2 * size**3 / min(seconds)


warm_up()
peak = product_rate()
with (
    patch.object(fitted_repulsion, "compress", counted_compress),
    patch.object(fitted_repulsion.FactorProducts, "block", counted_block),
):
    stages = xrsolve.run(INPUTS / "tetracene_dimer.yaml").seconds
rate = sum(operations) / stages["dynamic_correlation"]
header("Dressing / s", "Gflop/s", "Of a large product", "Share")
row(stages["dynamic_correlation"], rate / 1e9, peak / 1e9, f"{rate / peak:.0%}")
