"""Recover ν and γ from burgers_shock.mat, of Raissi, Perdikaris and Karniadakis.

    python examples/burgers_shock.py path/to/burgers_shock.mat

The file is in the GitHub repository maziarraissi/PINNs. Its ν is 0.01/π, and its γ is 1.
"""

import argparse

from scipy.io import loadmat

from skbipde import BurgersViscosityEstimator


def main() -> None:
    parser = argparse.ArgumentParser(description="Recover nu and gamma from burgers_shock.mat.")
    parser.add_argument("path", type=argparse.FileType("rb"), help="the .mat file")
    with parser.parse_args().path as file:
        contents = loadmat(file)
    x, t = contents["x"].ravel(), contents["t"].ravel()
    X = contents["usol"].T[None]  # The file is [x, t], and the whole run is one sample.

    estimator = BurgersViscosityEstimator(domain=(x[0], x[-1]), times=t, gamma="fit")
    coef, std = estimator.fit(X).predict(X, return_std=True)
    for name, value, error in zip(estimator.coef_names_, coef[0], std[0], strict=True):
        print(f"{name} = {value:.9g} +/- {error:.1g}")


if __name__ == "__main__":
    main()
