"""PySINDy's weak form, told which two terms Burgers' equation has.

Its library and its subdomains are the defaults, but 2,000 of them in place of 100. It needs a full
grid, so gaps are first filled by cubic interpolation.
"""

import numpy as np
import pysindy
from scipy.interpolate import griddata


def invert(x, t, U):
    """Return (ν, γ) from a run with NaN where it was not measured."""
    grid = np.stack(np.meshgrid(x, t, indexing="ij"), axis=-1)
    u, seen = U.T, np.isfinite(U.T)
    if not seen.all():
        inside, nearest = (griddata(grid[seen], u[seen], grid, how) for how in ("cubic", "nearest"))
        u = np.where(np.isnan(inside), nearest, inside)
    np.random.seed(0)  # noqa: NPY002 (The subdomains come from the global generator.)
    library = pysindy.WeakPDELibrary(
        pysindy.PolynomialLibrary(1, include_bias=False), 2, grid, K=2000
    )
    library.fit([u[..., None]])
    names, terms = (
        library.get_feature_names(["u"]),
        np.asarray(library.transform([u[..., None]])[0]),
    )
    rate = np.asarray(library.convert_u_dot_integral(u[..., None]))
    chosen = terms[:, [names.index("u_11"), names.index("uu_1")]]
    diffusion, convection = np.linalg.lstsq(chosen, rate[:, 0])[0]
    return diffusion, -convection
