"""Thirty fits in one process, as in a grid search: on other folds, with other seeds and rates."""

import gc
import logging
import sys
import time
import warnings

import numpy as np
from harness import process


def own_encoder(input_shape, n_outputs):
    from keras import Input, Sequential, layers

    body = [layers.Flatten(), layers.Dense(32, "tanh"), layers.Dense(n_outputs)]
    return Sequential([Input(input_shape), *body])


def problem(name):
    import skbipde
    from skbipde import datasets

    if name.startswith("Poisson"):
        case = datasets.make_poisson_2d(60, n_x=16, random_state=0)
        encoder = own_encoder if "own" in name else "auto"
        return skbipde.PoissonInverseRegressor(**case.params, encoder=encoder), case.data
    case = datasets.make_burgers_pairs(24, n_x=40, random_state=0)
    if name == "A sum of terms":
        equation = skbipde.Diffusion(skbipde.Unknown("nu")) + skbipde.Convection()
        return skbipde.PDEInverseRegressor(equation, **case.params, oversample=1), case.data
    kind = skbipde.RBFBurgersEstimator if name == "Meshless" else skbipde.BurgersViscosityEstimator
    return kind(**case.params), case.data


def measure(name):
    import psutil
    from sklearn.base import clone

    (estimator, X), logged, rows = problem(name), [], []
    lazy = "tensorflow" not in sys.modules
    from skbipde._backend import _trace

    logging.getLogger("tensorflow").addFilter(lambda record: logged.append(record.getMessage()))
    warnings.simplefilter("ignore")  # They are trained too briefly to be accurate.
    for i in range(30):
        held, start = np.arange(len(X)) % 3 == i % 3, time.perf_counter()
        options = {"epochs": 5, "learning_rate": 0.01 / (1 + i), "random_state": i}
        clone(estimator).set_params(**options).fit(X[~held]).score(X[held])
        seconds = time.perf_counter() - start
        gc.collect()
        rows.append((seconds, psutil.Process().memory_info().rss / 1e6, _trace.cache_info().misses))
    seconds, memory, graphs = np.transpose(rows)
    early, late = np.median(seconds[3:12]), np.median(seconds[21:])
    return (
        f"  {name:22}{seconds[0]:9.2f}{early:9.2f}{late:9.2f}{(memory[-1] - memory[0]) / 29:10.2f}"
        f"{graphs[-1] - graphs[0]:12.0f}{sum('retracing' in text for text in logged):11}{lazy!s:>7}"
    )


def report():
    """Print a table. "lazy" says whether TensorFlow stayed unloaded until the first fit."""
    heads = f"{'first, s':>9}{'4 to 12':>9}{'22 to 30':>9}{'MB a fit':>10}{'recompiled':>12}"
    print(f"\nThirty fits\n  {'':22}{heads}{'retracing':>11}{'lazy':>7}")
    for name in ("Poisson", "Poisson, own encoder", "Burgers", "Meshless", "A sum of terms"):
        with process() as pool:
            print(pool.submit(measure, name).result(), flush=True)
