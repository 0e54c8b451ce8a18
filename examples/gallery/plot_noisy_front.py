"""
The viscosity of a noisy front
==============================

One run of Burgers' equation with ν = 0.02, under heavy noise. The residual has no pattern, so the
equation explains the data, and the error bar can be believed.
"""

import matplotlib.pyplot as plt

from skbipde import BurgersViscosityEstimator
from skbipde.datasets import make_burgers_run
from skbipde.plotting import ReconstructionDisplay

X = make_burgers_run(0.02, n_x=128, dt=0.0125, t_max=1.0, noise=0.15, random_state=0).data
est = BurgersViscosityEstimator(domain=(-1, 1), dt=0.0125, boundary=0).fit(X)
nu, std = est.predict(X, return_std=True)

display = ReconstructionDisplay.from_estimator(est, X)
display.figure_.suptitle(f"ν = {nu[0]:.4f} ± {std[0]:.4f}, where the truth is 0.02")
plt.show()
