import numpy as np
import pytest
from reference import observed_order

from skbipde import Polynomial
from skbipde.datasets import make_poisson_2d
from skbipde.layers import FiniteDifferencePoisson, Grid


@pytest.mark.parametrize("n_dims", [1, 2, 3])
def test_solution_is_second_order(n_dims):
    # With D = 2 + x and u = exp(x + y/2 + z/3), ∇·(D∇u) = (1 + D |w|²) u.
    w = 1 / np.arange(1, n_dims + 1)

    def exact(*x):
        return np.exp(w @ np.array(x))

    def error(n):
        grid = Grid([(0, 1), (0, 2), (-1, 0)][:n_dims], (n + 1, 2 * n + 1, n + 1)[:n_dims])
        layer = FiniteDifferencePoisson(
            grid, lambda *x: -(1 + (2 + x[0]) * (w @ w)) * exact(*x), [lambda *x: x[0]], 2.0
        )
        u = exact(*grid.points.T)
        return np.abs(layer.solve(np.ones((1, 1)), u[None, grid.edge]) - u).max()

    order = observed_order([error(8), error(16)])
    assert order == pytest.approx(FiniteDifferencePoisson.order, abs=0.1)


def test_solution_matches_a_sparse_direct_solver():
    case = make_poisson_2d(3, n_x=12, random_state=0)
    grid, p = Grid(case.params["domain"], (12, 12)), case.params
    layer = FiniteDifferencePoisson(grid, p["source"], p["basis"], p["offset"])
    u = layer([case.target, case.data.reshape(3, -1)[:, grid.edge]])
    np.testing.assert_allclose(u, case.data, atol=1e-11)


def test_a_negative_diffusivity_spoils_only_its_own_row_and_is_never_silent():
    layer = FiniteDifferencePoisson(Grid((0, 1), 9), 2.0, Polynomial(1))
    coef, edge = np.array([[1.0, 0], [1, -3]]), np.zeros((2, 2))
    u, x = layer.solve(coef, edge), np.linspace(0, 1, 9)
    np.testing.assert_allclose(u[0], x * (1 - x), atol=1e-14)
    assert np.isnan(u[1]).all()
    with pytest.raises(Exception, match="diffusivity is positive"):
        layer([coef, edge])
