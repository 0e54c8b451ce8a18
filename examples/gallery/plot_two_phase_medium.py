"""
A two-phase medium
==================

A plate is heated evenly and held at zero on its edges. It hides a conducting disc and an insulating
bar. The ``"tv"`` penalty recovers their sharp borders from one noisy temperature map.
"""

import matplotlib.pyplot as plt
import numpy as np

from skbipde import Cells, PoissonInverseRegressor


def log_D(x, y):
    disc = np.hypot(x - 0.32, y - 0.68) < 0.18
    bar = (np.abs(x - 0.72) < 0.09) & (np.abs(y - 0.4) < 0.25)
    return np.log(10) * (1.0 * disc - 0.7 * bar)


plate = {"domain": ((0, 1), (0, 1)), "source": 1.0, "boundary": 0.0, "log": True}
fine = PoissonInverseRegressor(**plate, basis=[log_D], grid_shape=(129, 129))
X = fine.simulate([1.0])[:, ::4, ::4]
X += 0.002 * X.max() * np.random.default_rng(0).normal(size=X.shape)

est = PoissonInverseRegressor(**plate, basis=Cells(32), penalty="tv").fit(X)
middles = (np.arange(32) + 0.5) / 32
x, y = np.meshgrid(middles, middles, indexing="ij")
D, std = est.predict_field(X, at=np.c_[x.ravel(), y.ravel()], return_std=True)

# %%
# The estimate is least sure where u is flat, since D then has no gradient to act on: at the hottest
# point, inside the disc, and in the corners.

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
scale = {"cmap": "RdBu_r", "vmin": -2.6, "vmax": 2.6}
panels = [
    ("True log D", log_D(x, y), scale),
    ("Estimated log D", np.log(D), scale),
    ("Standard deviation of log D", std / D, {"cmap": "magma_r", "vmin": 0}),
]
for ax, (title, values, colours) in zip(axes, panels, strict=True):
    figure.colorbar(ax.pcolormesh(x, y, values.reshape(x.shape), **colours))
    ax.set(title=title, xlabel="x", aspect="equal")
axes[0].set_ylabel("y")
plt.show()
