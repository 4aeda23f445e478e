"""counted.py DECK: run a deck, adding to its JSON the operations in the fragment kernels' matrix products."""

import json
import sys
import time

import numpy as np

import xrsolve
from xrsolve.fragment import operators

operations = []


def counting(run):
    def counted(operator, measure, bra, ket, sector, matrices):
        bras, kets = bra.shape[2], ket.shape[2]
        operations.append(operator.flops(sector, bras, kets) - operator.flops(sector, bras, 0))  # less the overhead
        run(operator, measure, bra, ket, sector, matrices)

    return counted


def product_rate():
    matrix, times = np.random.default_rng(0).normal(size=(2000, 2000)), []
    for _ in range(5):
        begun = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - begun)
    return 2 * len(matrix) ** 3 / min(times)


for kind in (operators.Ladder, operators.Contracted):
    kind._run = counting(kind._run)
rate = product_rate()
result = xrsolve.run(sys.argv[1], "result.h5")
print(json.dumps(result.to_dict() | {"operations": sum(operations), "product_rate": rate}))
