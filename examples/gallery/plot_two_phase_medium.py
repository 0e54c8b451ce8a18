"""
A two-phase medium
==================

A plate is heated evenly and held at zero on its edges. It hides a conducting disc and an insulating
bar. The ``"tv"`` penalty recovers their sharp borders from one noisy temperature map.
"""

import matplotlib.pyplot as plt
import numpy as np

from skbipde import Cells, PoissonInverseRegressor
from skbipde.plotting import FieldDisplay


def log_D(x, y):
    disc = np.hypot(x - 0.32, y - 0.68) < 0.18
    bar = (np.abs(x - 0.72) < 0.09) & (np.abs(y - 0.4) < 0.25)
    return np.log(10) * (1.0 * disc - 0.7 * bar)


plate = {"domain": ((0, 1), (0, 1)), "source": 1.0, "boundary": 0.0, "log": True}
fine = PoissonInverseRegressor(**plate, basis=[log_D], grid_shape=(129, 129))
X = fine.simulate([1.0])[:, ::4, ::4]
X += 0.002 * X.max() * np.random.default_rng(0).normal(size=X.shape)

est = PoissonInverseRegressor(**plate, basis=Cells(32), penalty="tv").fit(X)

# %%
# The estimate is least sure where u is flat, since D then has no gradient to act on: at the hottest
# point, inside the disc, and in the corners.

FieldDisplay.from_estimator(est, X, truth=lambda x, y: np.exp(log_D(x, y)), log=True)
plt.show()
