"""Measure what contrast costs the Poisson layer, and what samples cost a field's refinement."""

import time
import tracemalloc

import numpy as np

from skbipde import Cells, Cosine, PoissonInverseRegressor
from skbipde.layers import FiniteDifferencePoisson, Grid

rng = np.random.default_rng(0)


def seconds(layer, coef):
    inputs = [coef, np.zeros((len(coef), layer.n_conditions))]
    layer(inputs)
    start = time.perf_counter()
    for _ in range(3):
        layer(inputs)
    return (time.perf_counter() - start) / 3


for shape in [(65, 65), (257, 257), (33, 33, 33)]:
    layer = FiniteDifferencePoisson(Grid([(0, 1)] * len(shape), shape), 1.0, Cells(8))
    phase = rng.random((4, layer.n_coef)) < 0.5
    even, rough = (seconds(layer, np.where(phase, high, 1.0)) for high in (1.0, 1000.0))
    print(f"{shape}: contrast 1,000 takes {rough / even:.1f} times a uniform D ({rough / 4:.3f} s)")

plate = {"domain": ((0, 1), (0, 1)), "source": 1.0, "boundary": 0.0, "log": True}
X = PoissonInverseRegressor(**plate, basis=Cosine(3), grid_shape=(33, 33)).simulate(
    0.2 * rng.normal(size=(24, 9))
)
X += 0.01 * X.std() * rng.normal(size=X.shape)
est = PoissonInverseRegressor(**plate, basis=Cells(32), penalty="smooth").fit(X[:1])
for n in (12, 24):
    tracemalloc.start()
    est.predict_field(X[-n:], return_std=True)
    print(
        f"Error maps of {n} samples, 1,024 cells: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
    )
    tracemalloc.stop()
