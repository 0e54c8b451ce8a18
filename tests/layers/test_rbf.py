import numpy as np
import pytest
from reference import observed_order, travelling_front

from skbipde.datasets import burgers_exact
from skbipde.layers import Grid, RBFBurgers


def even(nu, n, shape):
    return np.r_[nu, (2 * np.arange(n) + 1) / n - 1, np.full(n, shape)][None]


@pytest.mark.parametrize("periodic", [False, True])
def test_solution_is_second_order_in_time(periodic):
    grid = Grid((-1, 1), 160, periodic)
    u = burgers_exact(grid.axes[0], [0, 0.2], 0.1)
    conditions = np.r_[u[0], [] if periodic else [0, 0]][None]
    layers = [RBFBurgers(grid, [0, 0.2], N_s=40, substeps=n) for n in (1, 2)]
    errors = [
        np.abs(each.solve(even(0.1, 40, 0.25), conditions) - u.ravel()).max() for each in layers
    ]
    assert observed_order(errors) == pytest.approx(RBFBurgers.order, abs=0.15)


def test_any_point_cloud_follows_non_zero_boundary_values(rng):
    t, sensors = np.linspace(0, 1, 21), rng.uniform(-1, 1, 7)
    layer = RBFBurgers(Grid((-1, 1), 2), t, N_s=30, sensors=sensors, points=rng.uniform(-1, 1, 150))
    u = travelling_front(layer.points, t)
    solved = layer.solve(even(0.1, 30, 0.35), np.r_[u[0], u[1:, [0, -1]].ravel()][None])
    np.testing.assert_allclose(solved[0], travelling_front(sensors, t).ravel(), atol=1e-3)


@pytest.mark.parametrize(("shape", "tolerance"), [(1.0, 0.01), (5.0, 0.2), (1e4, 1.5)])
def test_a_singular_basis_loses_accuracy_but_stays_stable(shape, tolerance):
    grid = Grid((-1, 1), 80)
    u, coef = burgers_exact(grid.axes[0], [0, 0.2], 0.1), even(0.1, 30, shape)
    coef[0, 1:11] = coef[0, 11:21]  # Ten seeds coincide with ten others.
    solved = RBFBurgers(grid, [0, 0.2], N_s=30).solve(coef, np.r_[u[0], 0, 0][None])
    assert np.abs(solved - u.ravel()).max() < tolerance


def test_a_bad_row_does_not_spoil_the_others():
    layer = RBFBurgers(Grid((-1, 1), 40), [0, 0.1], N_s=10)
    conditions = np.tile(np.r_[np.sin(np.pi * layer.points), 0, 0], (3, 1))
    coef = np.tile(even(0.1, 10, 0.5), (3, 1))
    coef[1, 0], coef[2, 3] = -1, np.nan
    assert np.isfinite(layer.solve(coef, conditions)).all(axis=1).tolist() == [True, False, False]
