"""The paper's 2D problem by SciPy alone: a banded Cholesky solver, and least squares around it."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import least_squares


class Plate:
    """The five-point stencil of ∇·(D∇u) = −f, from the ``params`` of `make_poisson_2d`."""

    def __init__(self, params):
        self.n = n = params["grid_shape"][0]
        line = np.linspace(*params["domain"][0], n)
        x, y = np.meshgrid(line, line, indexing="ij")
        self.offset, self.basis = params["offset"], np.array([f(x, y) for f in params["basis"]])
        self.load = params["source"](x, y)[1:-1, 1:-1] * (line[1] - line[0]) ** 2
        self.rim = params["boundary"](x, y)
        self.rim[1:-1, 1:-1] = 0
        self.basis_faces = [faces(function) for function in self.basis]

    def solve(self, coef):
        """Return u, and a function that solves again with the same factorisation."""
        across, along = faces(self.offset + np.tensordot(coef, self.basis, 1))
        m = self.n - 2
        bands = np.zeros((m + 1, m * m), order="F")
        bands[0] = (across[1:] + across[:-1] + along[:, 1:] + along[:, :-1]).ravel()
        bands[1] = -along[:, 1:].ravel()
        bands[1, m - 1 :: m] = 0
        bands[m] = -across[1:].ravel()
        factor = cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

        def inverse(f):
            u = np.zeros((self.n, self.n))
            inner = cho_solve_banded((factor, True), f.ravel(), check_finite=False)
            u[1:-1, 1:-1] = inner.reshape(m, m)
            return u

        return self.rim + inverse(self.load + inflow(across, along, self.rim)), inverse

    def value_and_gradient(self, coef, target):
        """Return the sum of squares and its gradient: one factorisation, and two solves."""
        u, inverse = self.solve(coef)
        adjoint = inverse(2 * (u - target)[1:-1, 1:-1])[1:-1, 1:-1]
        gradient = [np.vdot(adjoint, inflow(*each, u)) for each in self.basis_faces]
        return ((u - target) ** 2).sum(), gradient

    def fit(self, sample):
        """Invert one sample with SciPy's defaults, from the middle of the true range."""
        return least_squares(lambda coef: (self.solve(coef)[0] - sample).ravel(), [0.5, 0.5]).x

    def fit_by_hand(self, sample):
        """Do the same as an expert would: MINPACK, and exact slopes from the factorisation."""
        latest = {}

        def residual(coef):
            latest["coef"], (latest["u"], latest["inverse"]) = coef.copy(), self.solve(coef)
            return (latest["u"] - sample).ravel()

        def jacobian(coef):
            if not np.array_equal(coef, latest.get("coef")):
                residual(coef)
            flows = (inflow(*each, latest["u"]) for each in self.basis_faces)
            return np.transpose([latest["inverse"](flow).ravel() for flow in flows])

        return least_squares(residual, [0.5, 0.5], jacobian, method="lm").x


def faces(D):
    """Average D onto the faces along each axis that touch an inner point."""
    return (D[1:, 1:-1] + D[:-1, 1:-1]) / 2, (D[1:-1, 1:] + D[1:-1, :-1]) / 2


def inflow(across, along, u):
    """Return the net flow into each inner point."""
    x, y = across * (u[1:, 1:-1] - u[:-1, 1:-1]), along * (u[1:-1, 1:] - u[1:-1, :-1])
    return x[1:] - x[:-1] + y[:, 1:] - y[:, :-1]
