"""Experiments 6 and 7. Each yields the rows of its table."""

import numpy as np
from table import clean_error

from skbipde import BurgersViscosityEstimator
from skbipde.datasets import make_burgers_run

NU = 0.01 / np.pi
STEPS = (1e-3, 5e-4, 2.5e-4)
# Grid points: the paper's (ν, γ), or ν alone, at each time step.
TWO_UNKNOWNS = {
    20: [(0.0028751, 0.9500087), (0.0028731, 0.9500685), (0.0028828, 0.9499334)],
    40: [(0.0030294, 0.9750050), (0.0030341, 0.9750042), (0.0030391, 0.9750047)],
    80: [(0.0031067, 0.9875077), (0.0031101, 0.9875285), (0.0031167, 0.9875455)],
    160: [(0.0031455, 0.9937580), (0.0031443, 0.9937674), (0.0031519, 0.9937985)],
    320: [(0.0031659, 0.9968843), (0.0031679, 0.9968919), (0.0031738, 0.9969027)],
    640: [(0.0031775, 0.9984500), (0.0031797, 0.9984597), (0.0031841, 0.9984711)],
    700: [(0.0031773, 0.9985866), (0.0031779, 0.9985945), (0.0031865, 0.9986123)],
}
ONE_UNKNOWN = {
    20: [0.0064739, 0.0065189, 0.0065514],
    40: [0.0048452, 0.0048200, 0.0047086],
    80: [0.0040260, 0.0040324, 0.0039963],
    160: [0.0036042, 0.0036011, 0.0036310],
    320: [0.0033958, 0.0034144, 0.0033827],
    640: [0.0032919, 0.0032895, 0.0032916],
    700: [0.0032829, 0.0032816, 0.0032906],
}


def convergence(table, gamma, quick, canvas):
    sizes, lines = [160] if quick else list(table), {}
    truth = [NU, 1.0] if gamma == "fit" else NU
    for column, dt in enumerate(STEPS[:1] if quick else STEPS):
        rows = []
        for n_x in sizes:
            run = make_burgers_run(NU, n_x=n_x, dt=dt)
            estimator = BurgersViscosityEstimator(**run.params, gamma=gamma, random_state=0)
            ours = estimator.fit(run.data).predict(run.data)[0]
            errors = (np.abs(np.divide(value, truth) - 1) for value in (table[n_x][column], ours))
            rows.append(clean_error(f"N = {n_x}, dt = {dt:g}", *errors))
            yield rows[-1]
        for who in ("paper", "ours"):
            lines[f"{who}, dt = {dt:g}"] = sizes, [np.ravel(getattr(row, who))[0] for row in rows]
    if canvas:
        canvas.curves("convergence", "grid points", "relative error in ν", lines, "log")


def two_unknowns(quick, canvas):
    """Burgers by the compact scheme, from an exact run: the relative errors of ν and γ."""
    return convergence(TWO_UNKNOWNS, "fit", quick, canvas)


def one_unknown(quick, canvas):
    """The same with γ known: the relative error of ν."""
    return convergence(ONE_UNKNOWN, 1.0, quick, canvas)
