"""Experiments 8 to 10. Each yields the rows of its table."""

import numpy as np
from limits import cramer_rao, posterior_mean, supervised
from sklearn.metrics import r2_score
from table import Row, clean_error, noisy_error, noisy_r2, rms

from skbipde import RBFBurgersEstimator
from skbipde.datasets import burgers_exact, make_burgers_pairs, make_burgers_run
from skbipde.preprocessing import make_pairs

# Time step: the epochs that the paper trains for.
EPOCHS = {1e-3: 50, 5e-4: 25, 2.5e-4: 12}
# (πν, points): the paper's mean ν at each time step.
CLEAN = {
    (0.01, 80): (0.003326, 0.003162, 0.003155),
    (0.01, 160): (0.003264, 0.003151, 0.003192),
    (0.1, 80): (0.03173, 0.03196, 0.03188),
    (0.1, 160): (0.03186, 0.03191, 0.03137),
}
# (πν, points, noise, p): the paper's ν from its one draw.
NOISY = {
    (0.1, 80, 0.01, 10): 0.0331,
    (0.1, 200, 0.05, 100): 0.03160,
    (0.01, 80, 0.01, 100): 0.00352,
    (0.01, 200, 0.05, 100): 0.003677,
}


def draw(canvas, name, estimator, x, X, estimates, nu):
    if canvas:
        basis = [part[0] for part in estimator.predict_seeds(X[-1:])]
        canvas.meshless(
            name, x, X[-1, -1], estimator.reconstruct(X[-1:])[0, -1], basis, estimates, nu
        )


def clean_pairs(quick, canvas):
    """Exact pairs, p = 10, 20 seeds: the relative error of the mean ν."""
    for (pi_nu, n_x), paper in CLEAN.items():
        for (dt, epochs), theirs in zip(EPOCHS.items(), paper, strict=True):
            nu, run = pi_nu / np.pi, make_burgers_run(pi_nu / np.pi, n_x=n_x, dt=dt)
            X = make_pairs(run.data[0], 10)
            estimator = RBFBurgersEstimator(**run.params, p=10, epochs=epochs, random_state=0)
            estimates = estimator.fit(X).predict(X)
            errors = (abs(value / nu - 1) for value in (theirs, estimates.mean()))
            yield clean_error(f"ν = {pi_nu}/π, N = {n_x}, dt = {dt:g}", *errors)
            if (n_x, dt) == (80, 1e-3):
                draw(canvas, f"seeds_{pi_nu}", estimator, run.x, X, estimates, nu)
            if quick:
                return


def noisy_point_clouds(quick, canvas):
    """Scattered, noisy runs, 20 draws each: the relative error of ν. The paper's is one draw."""
    for seed, ((pi_nu, n_x, noise, p), theirs) in enumerate(
        list(NOISY.items())[: 1 if quick else 4]
    ):
        nu, rng = pi_nu / np.pi, np.random.default_rng(seed)
        run = make_burgers_run(nu, n_x=n_x, scattered=True, random_state=rng)
        X = run.data + noise * rng.normal(size=(20, *run.data.shape[1:]))
        estimator = RBFBurgersEstimator(**run.params, p=p, epochs=100, random_state=0)
        estimates = estimator.fit(X[:1]).predict(X)
        error, name = estimates / nu - 1, f"ν = {pi_nu}/π, {n_x} points, noise {noise}"
        limit = cramer_rao(run.x, run.t, nu, noise)
        yield noisy_error(f"{name}, RMS", abs(theirs / nu - 1), rms(error), limit)
        chance = 3 * error.std(ddof=1) / np.sqrt(len(error))
        yield Row(
            "  bias, beside 3 standard errors",
            None,
            error.mean(),
            abs(error.mean()) < chance,
            chance,
        )
        draw(canvas, f"case_{seed + 1}", estimator, run.x, X, estimates, nu)


def inverse_transform(quick, canvas):
    """The inverse transform from 400 pairs, by the encoder alone: R² on unseen ν and times."""
    clean, noisy = (make_burgers_pairs(1000, noise=noise, random_state=1) for noise in (0, 0.01))
    grid = [(nu, t) for nu in np.linspace(0.1, 1, 50) / np.pi for t in np.linspace(0, 0.19, 8)]
    X, y = (
        np.array([burgers_exact(clean.x, [t, t + 0.01], nu) for nu, t in grid]),
        np.array(grid)[:, 0],
    )
    epochs = 60 if quick else "auto"
    estimator = RBFBurgersEstimator(**clean.params, epochs=epochs, refine=False, random_state=0)
    alone = estimator.fit(X).predict(clean.data)
    r2 = r2_score(clean.target, alone)
    yield Row("clean (the paper gives figures only)", None, r2, r2 >= 0.999, style=".6f")
    robust = estimator.set_params(noise=0.01).fit(X).predict(noisy.data)
    peers = {
        "a network given the labels": supervised(X, y, 0.01, noisy.data),
        "the Bayes limit": posterior_mean(
            noisy.data, make_burgers_pairs(4000, random_state=2), 0.01
        ),
    }
    for name, best in peers.items():
        ours, limit = (r2_score(noisy.target, nu) for nu in (robust, best))
        yield noisy_r2(f"noise 0.01, beside {name}", None, ours, limit)
    if canvas:
        panels = {"ν, clean": (clean.target, alone), "ν, noise 0.01": (noisy.target, robust)}
        canvas.against_truth("predictions", panels)
