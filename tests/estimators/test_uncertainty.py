import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skbipde import BurgersViscosityEstimator, PoissonInverseRegressor, Polynomial
from skbipde.datasets import make_poisson_1d


def coverage(estimate, std, truth):
    return np.mean(np.abs(estimate - truth) < 1.645 * std, axis=0)


def noisy_rods(n, noise=0.005, **kwargs):
    return make_poisson_1d(n, n_x=40, noise=noise, **{"random_state": n, **kwargs})


def test_the_noise_level_is_found_or_taken_as_stated():
    case = noisy_rods(100)
    est = PoissonInverseRegressor(**case.params, epochs=1)
    assert est.fit(case.data).noise_ == pytest.approx(0.005, rel=0.05)
    assert est.set_params(noise=0.006).fit(case.data).noise_ == 0.006


@pytest.mark.parametrize("boundary", [0.2, "data"])
@pytest.mark.parametrize("coef_range", [(0.25, 0.75), (0.5, 0.5)], ids=["varied", "replicates"])
def test_poisson_intervals_cover_the_truth(boundary, coef_range):
    case = noisy_rods(600, coef_range=coef_range)
    est = PoissonInverseRegressor(**{**case.params, "boundary": boundary}, epochs=1, random_state=0)
    est.fit(case.data[:100])
    np.testing.assert_allclose(coverage(*est.predict(case.data, True), case.target), 0.9, atol=0.04)
    field = coverage(*est.predict_field(case.data, return_std=True), case.field)
    np.testing.assert_allclose(field, 0.9, atol=0.05)


def test_noise_at_predict_time_needs_no_warning_beforehand(rod_estimator):
    case = noisy_rods(600)
    covered = coverage(*rod_estimator.predict(case.data, return_std=True), case.target)
    np.testing.assert_allclose(covered, 0.9, atol=0.04)


def test_a_sample_that_contradicts_the_population_is_not_pulled_towards_it(rod_estimator):
    case = noisy_rods(200, coef_range=(2.0, 2.0), noise=0.002)
    np.testing.assert_allclose(rod_estimator.predict(case.data).mean(axis=0), 2, atol=0.02)


def test_replicates_shrink_the_joint_error_bar(rod_estimator):
    case = noisy_rods(100, coef_range=(0.5, 0.5))
    coef, std = rod_estimator.predict_joint(case.data, return_std=True)
    scatter = rod_estimator.predict(case.data).std(axis=0)
    np.testing.assert_allclose(std, scatter / 10, rtol=0.3)
    assert (np.abs(coef - 0.5) < 3 * std).all()


def test_the_encoders_own_error_is_in_its_error_bar(rod):
    est = PoissonInverseRegressor(**rod.params, epochs=60, refine=False, random_state=0).fit(
        rod.data
    )
    coef, std = est.predict(rod.data, return_std=True)
    assert (coef == est.predict(rod.data)).all()
    np.testing.assert_allclose(std, np.abs(coef - rod.target), atol=1e-8)


def test_gaps_and_spikes_cost_only_the_lost_data(rng):
    case = noisy_rods(300, 0.002)

    def error(X, **params):
        est = PoissonInverseRegressor(**case.params, **params, epochs=1, random_state=0)
        return np.sqrt(np.mean((est.fit(X[:100]).predict(X) - case.target) ** 2))

    gappy = np.where(rng.random(case.data.shape) < 0.3, np.nan, case.data)
    gappy[:, 11] = np.nan
    spiky = case.data + (rng.random(case.data.shape) < 0.01) * rng.uniform(0.2, 5, case.data.shape)
    whole = error(case.data)
    assert error(gappy) < 1.15 * whole / np.sqrt(0.68)
    assert error(spiky, loss="huber") < 1.1 * whole


def test_reconstruction_denoises_and_fills_gaps(run, run_estimator, rng):
    X = run.data + 0.02 * rng.normal(size=run.data.shape)
    X[rng.random(X.shape) < 0.3] = X[:, 0] = X[:, :, 0] = np.nan
    assert np.std(run_estimator.reconstruct(X) - run.data) < 0.004
    nu, std = run_estimator.predict(X, return_std=True)
    assert abs(nu - 0.05) < 3 * std < 0.003


scales = st.integers(-9, 9).map(lambda power: 10.0**power)


@given(length=scales, size=scales, D=scales, mean=st.sampled_from([0, 300]))
def test_poisson_is_the_same_in_any_units(length, size, D, mean):
    def relative(length, size, D, mean):
        X = size * (noisy_rods(1, 0.002).data + mean)
        est = PoissonInverseRegressor(
            (-length, length),
            source=lambda x: D * size / length**2 * np.sin(np.pi * x / length),
            basis=Polynomial(1),
        )
        return np.array(est.fit(X).predict(X, return_std=True)) * [1, length] / D

    np.testing.assert_allclose(relative(length, size, D, mean), relative(1, 1, 1, 0), rtol=1e-4)


@given(length=scales, size=scales, time=scales, noise=st.sampled_from([0, 0.01]))
def test_burgers_is_the_same_in_any_units(run, length, size, time, noise):
    def relative(length, size, time):
        X = size * (run.data + noise * np.random.default_rng(0).normal(size=run.data.shape))
        est = BurgersViscosityEstimator((-length, length), dt=0.02 * time, gamma="fit")
        return est.fit(X).predict(X) * time / [length**2, length / size]

    np.testing.assert_allclose(relative(length, size, time), relative(1, 1, 1), rtol=1e-5)
