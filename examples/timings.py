"""Time `fit` and `predict` on the problems in doc/accuracy.rst, compilation included.

    python examples/timings.py [path/to/burgers_shock.mat]

Run it on an idle machine. Each problem gets a fresh process, in which TensorFlow is imported first.
"""

import importlib
import multiprocessing
import sys
import time

from scipy.io import loadmat

import skbipde
from skbipde import datasets

PROBLEMS = {
    "Poisson 1D, 900 samples": (skbipde.PoissonInverseRegressor, datasets.make_poisson_1d, 900),
    "Poisson 2D, 900 samples": (skbipde.PoissonInverseRegressor, datasets.make_poisson_2d, 900),
    "Burgers, 400 pairs": (skbipde.BurgersViscosityEstimator, datasets.make_burgers_pairs, 400),
    "Meshless, 400 pairs": (skbipde.RBFBurgersEstimator, datasets.make_burgers_pairs, 400),
}


def seconds(function, X):
    start = time.perf_counter()
    function(X)
    return time.perf_counter() - start


def measure(name):
    importlib.import_module("skbipde.layers")
    if name not in PROBLEMS:
        X = loadmat(name)["usol"].T[None]
        estimator = skbipde.BurgersViscosityEstimator(dt=0.01, gamma="fit")
        total = seconds(lambda X: estimator.fit(X).predict(X), X)
        print(f"burgers_shock.mat: fit and predict {total:.0f} s")
        return
    kind, make, n = PROBLEMS[name]
    train, first, second = (make(n, random_state=seed) for seed in range(3))
    estimator = kind(**train.params, random_state=0)
    line = f"{name}: fit {seconds(estimator.fit, train.data):.0f} s"
    for label, refine in [("refined", True), ("encoder alone", False)]:
        estimator.set_params(refine=refine).predict(first.data)
        line += f"; {label} {1e6 * seconds(estimator.predict, second.data) / n:.0f} µs a sample"
    print(line)


if __name__ == "__main__":
    for name in [*PROBLEMS, *sys.argv[1:]]:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(name,))
        process.start()
        process.join()
