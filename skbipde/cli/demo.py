"""The command ``skbipde demo``: train on generated data, and print true against recovered."""

import time
from typing import Any

import numpy as np
from sklearn.metrics import r2_score

import skbipde
from skbipde import datasets
from skbipde.cli.terminal import quiet


@quiet()
def demo() -> None:
    """Run three problems."""
    print("Poisson: (D u')' = -sin(pi x), D = 1 + a0 + a1 x. Training on 900 unlabelled solutions.")
    train, test = (datasets.make_poisson_1d(n, random_state=n) for n in (900, 100))
    _compare(skbipde.PoissonInverseRegressor(**train.params, random_state=0), train, test)

    print("\nBurgers: u_t + u u_x = nu u_xx. Training on 400 unlabelled pairs of snapshots.")
    train, test = (datasets.make_burgers_pairs(n, random_state=n) for n in (400, 100))
    _compare(skbipde.BurgersViscosityEstimator(**train.params, random_state=0), train, test)

    print("\nBurgers from one run: 80 scattered sensors, noise 0.01, true nu = 0.03.")
    run = datasets.make_burgers_run(0.03, n_x=80, scattered=True, noise=0.01, random_state=0)
    estimator = skbipde.BurgersViscosityEstimator(**run.params, random_state=0)
    print(estimator.fit(run.data).diagnose(run.data))


def _compare(estimator: Any, train: Any, test: Any) -> None:
    start = time.perf_counter()
    estimator.fit(train.data)
    print(f"Trained in {time.perf_counter() - start:.0f} s. On unseen samples:")
    refined = estimator.predict(test.data)
    alone = estimator.set_params(refine=False).predict(test.data)
    print(f"  {'':4}{'true':>12}{'encoder':>12}{'refined':>12}")
    for rows in zip(test.target[:3], alone, refined, strict=False):
        for name, *values in zip(estimator.coef_names_, *map(np.atleast_1d, rows), strict=True):
            print(f"  {name:4}" + "".join(f"{value:12.7f}" for value in values))
    print(
        f"  R^2 of the encoder alone: {r2_score(test.target, alone):.6f}. "
        f"Largest refined error: {np.abs(refined - test.target).max():.1e}."
    )
