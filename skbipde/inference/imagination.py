"""More training samples, made by the solver from the surveyed ones.

With a few hundred samples that each have their own start state, an encoder learns them by heart.
New ones pair the coefficients of some with side conditions between those of two that are alike.
"""

from dataclasses import replace

import numpy as np
from sklearn.neighbors import NearestNeighbors

from skbipde._typing import Array
from skbipde.inference.interface import InverseProblem
from skbipde.inference.solution import Solution

_LEAST, _COUNT, _VALUES = 20, 8000, 1e7
_NEIGHBOURS = 8


def imagine(
    problem: InverseProblem, data: Array, known: Solution, rng: np.random.Generator
) -> tuple[Array, Solution]:
    """Return blends of the samples `data`, to read side conditions from, and unknowns for them."""
    n = len(data)
    size = max(data.shape[1], known.coef.shape[1] ** 2)
    count = int(min(_COUNT, _VALUES / size, 40 * n)) - n
    if n < _LEAST or count < n:
        return data[:0], known[:0]
    sides = known.rowwise(lambda theta, part, _: problem.conditions(theta, part, 0), data)
    near = NearestNeighbors(n_neighbors=_NEIGHBOURS).fit(sides).kneighbors(return_distance=False)
    first = rng.integers(n, size=count)
    second = near[first, rng.integers(_NEIGHBOURS, size=count)]
    second = np.where(known.exact[first] == known.exact[second], second, first)

    def blend(values: Array, one: Array, other: Array, share: Array) -> Array:
        return values[one] + share * np.nan_to_num(values[other] - values[one])

    share, (one, other) = rng.uniform(0, 1, (count, 1)), rng.integers(n, size=(2, count))
    return blend(data, first, second, share), replace(
        known[first],
        coef=blend(known.coef, one, other, rng.uniform(-0.05, 0.15, (count, 1))).clip(
            problem.lower, problem.upper
        ),
        nuisance=blend(known.nuisance, first, second, share),
        level=np.full(count, known.level.min()),
    )
