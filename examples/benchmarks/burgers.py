"""Contests on published runs of Burgers' equation, from cold: the times include every import."""

from functools import partial
from importlib import import_module

import numpy as np
from harness import Contest
from scipy.io import loadmat


def inversion(peer, path, nu, count=None, noise=0.0, boundary="data"):
    """Find ν and γ from `count` random values. The error is the larger relative one."""
    contents, rng = loadmat(path), np.random.default_rng(0)
    x, t, U = contents["x"].ravel(), contents["t"].ravel(), contents["usol"].real.T
    U = U + noise * U.std() * rng.normal(size=U.shape)
    if count:
        U.flat[rng.permutation(U.size)[count:]] = np.nan

    def work():
        if peer:
            return import_module(f"peers.{peer[0]}").invert(x, t, U, *peer[1:])
        from skbipde import BurgersViscosityEstimator

        domain = x[0], x[-1] + (x[1] - x[0]) * (boundary == "periodic")
        est = BurgersViscosityEstimator(domain, times=t, gamma="fit", boundary=boundary)
        return est.fit(U[None]).predict(U[None])[0]

    return work, lambda found: np.abs(np.divide(found, (nu, 1)) - 1).max()


def contests(folder):
    """Return the contests, given the folder of public data sets."""
    shock = partial(inversion, path=folder / "raissi_pinns/burgers_shock.mat", nu=0.01 / np.pi)
    sine = partial(inversion, path=folder / "raissi_deephpms/burgers_sine.mat", nu=0.1)
    quick = {"skbipde": None, "PySINDy's weak form": ("sindy",)}
    networks = {
        "DeepXDE, as in its demo": ("pinn", "demo"),
        "DeepXDE, as in Raissi et al.": ("pinn", "paper"),
    }
    cases = {
        "burgers_shock.mat, 2,000 values": (shock, quick | networks, {"count": 2000}),
        "The same, with 1% noise": (shock, quick, {"count": 2000, "noise": 0.01}),
        "burgers_sine.mat, whole": (sine, quick, {"boundary": "periodic"}),
    }
    return [
        Contest(title, {name: partial(case, peer, **options) for name, peer in peers.items()})
        for title, (case, peers, options) in cases.items()
    ]
