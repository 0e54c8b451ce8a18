import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from scipy.io import loadmat

from skbipde import BurgersViscosityEstimator, PoissonInverseRegressor
from skbipde.datasets import make_burgers_run, make_poisson_1d

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=8, database=None)
settings.load_profile("seeded")

FIGURES = []


def pytest_terminal_summary(terminalreporter):
    if FIGURES:
        terminalreporter.section("measured figures")
        for line in FIGURES:
            terminalreporter.line(line)


@pytest.fixture
def figure(request):
    """Record a measured value for the summary, and hand it back."""

    def record(name, value):
        text = np.array2string(np.asarray(value), formatter={"float": "{:.6g}".format})
        FIGURES.append(f"{request.node.name}: {name} = {text}")
        return value

    return record


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def public_data():
    if not os.environ.get("SKBIPDE_DATA"):
        pytest.skip("SKBIPDE_DATA does not name the folder of public data sets")
    return Path(os.environ["SKBIPDE_DATA"])


@pytest.fixture(scope="session")
def shock(public_data):
    return loadmat(public_data / "raissi_pinns" / "burgers_shock.mat")["usol"].T


@pytest.fixture(scope="session")
def rod():
    """Small data for the paper's 1D problem. Tests share its shapes, and so its compiled code."""
    return make_poisson_1d(100, n_x=40, random_state=0)


@pytest.fixture(scope="session")
def rod_estimator(rod):
    return PoissonInverseRegressor(**rod.params, epochs=150, random_state=0).fit(rod.data)


@pytest.fixture(scope="session")
def run():
    return make_burgers_run(0.05, n_x=64, dt=0.02, t_max=0.4)


@pytest.fixture(scope="session")
def run_estimator(run):
    return BurgersViscosityEstimator(dt=0.02, random_state=0).fit(run.data)
