"""Time-dependent solutions by SciPy, on cell-centred grids that are much finer than the data's."""

import numpy as np
from scipy import fft, sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline


def rod(D, reaction, start, x, t, length=1.0, ends=None, cells=400):
    """Solve u_t = (D(x) u_x)_x + reaction(u), with the values ``ends(t)`` or sealed ends."""
    h = length / cells
    faces = np.linspace(0, length, cells + 1)
    middles, conductance = faces[1:] - h / 2, (D(faces) if callable(D) else D + 0 * faces) / h**2
    conductance[[0, -1]] *= 2 if ends else 0

    def rate(time, u):
        left, right = ends(time) if ends else (0, 0)
        return np.diff(conductance * np.diff(np.r_[left, u, right])) + reaction(u)

    pattern = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(cells, cells))
    size = np.abs(start(middles)).max() or 1.0
    tolerances = {"rtol": 1e-8, "atol": 1e-9 * size, "jac_sparsity": pattern}
    u = solve_ivp(rate, (0, t[-1]), start(middles), "BDF", t, **tolerances).y
    return CubicSpline(middles, u)(x).T


def fisher_runs(D, r, starts, t):
    """Solve u_t = D u_xx + r u (1 − u) on [0, 1] with sealed ends, for many runs at once.

    `starts` holds the values on an even grid that includes the ends. Diffusion is by cosines.
    """
    waves = (np.pi * np.arange(starts.shape[1])) ** 2

    def rate(time, flat):
        u = flat.reshape(starts.shape)
        return (-D[:, None] * fft.idct(waves * fft.dct(u, 1), 1) + r[:, None] * u * (1 - u)).ravel()

    u = solve_ivp(rate, (0, t[-1]), starts.ravel(), t_eval=t, rtol=1e-8, atol=1e-10).y
    return u.reshape(*starts.shape, len(t)).swapaxes(1, 2)


def kuramoto_sivashinsky(length, n_x, t, rng):
    """A chaotic run of u_t = −u u_x − u_xx − u_xxxx, after its transient."""
    k = 2 * np.pi * fft.rfftfreq(n_x, length / n_x)

    def rate(time, u):
        return fft.irfft((k**2 - k**4) * fft.rfft(u) - 0.5j * k * fft.rfft(u * u), n_x)

    start = fft.irfft((k < 1) * (k > 0) * fft.rfft(rng.normal(size=n_x)), n_x)
    return solve_ivp(rate, (-50, t[-1]), start, "LSODA", t, rtol=1e-8, atol=1e-9).y.T
