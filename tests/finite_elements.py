"""Pumping tests solved by scikit-fem, with quadratic elements on a mesh of its own."""

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad


def random_field(rng, length=0.2, terms=200):
    """A Gaussian field of unit variance and squared-exponential covariance, as a function."""
    waves, phases = rng.normal(0, 1 / length, (terms, 2)), rng.uniform(0, 2 * np.pi, terms)

    def field(x, y):
        return np.sqrt(2 / terms) * np.cos(np.stack([x, y], -1) @ waves.T + phases).sum(axis=-1)

    return field


def drawdowns(log_D, wells, cells=80):
    """u at every well (columns) for a unit source at each (rows), with NaN at the source.

    The domain is the unit square, with u = 0 at x = 0 and x = 1, and no flow at y = 0 and y = 1.
    """
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    D = np.exp(log_D(*np.asarray(basis.global_coordinates())))
    matrix = skfem.BilinearForm(lambda u, v, w: w.D * dot(grad(u), grad(v))).assemble(basis, D=D)
    free = basis.complement_dofs(basis.get_dofs(lambda x: np.isclose(x[0] * (1 - x[0]), 0)))
    probes = basis.probes(wells.T).tocsr()[:, free]
    u = probes @ splu(matrix[free][:, free].tocsc()).solve(probes.T.toarray())
    return np.where(np.eye(len(wells)), np.nan, u)
