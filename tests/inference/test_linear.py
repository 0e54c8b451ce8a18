import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from skbipde.inference.linear import bounded_step, quadratic


def problem(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(9, 3)), rng.normal(size=9)


def step(J, r, low, high, radius):
    room = np.full((1, 3), low), np.full((1, 3), high)
    return bounded_step((J.T @ J)[None], (r @ J)[None], np.eye(3)[None], np.zeros(1), room, radius)[
        0
    ]


@given(st.integers(0, 1000))
def test_repeated_steps_reach_the_bounded_least_squares_solution(seed):
    (J, r), x = problem(seed), np.zeros(3)
    for _ in range(5):
        x = x + step(J, r - J @ x, -0.1 - x, 0.2 - x, np.array([10.0]))
    np.testing.assert_allclose(x, lsq_linear(J, r, (-0.1, 0.2), "bvls").x, atol=1e-9)


@given(st.integers(0, 1000))
def test_a_damped_step_fills_its_radius_and_goes_downhill(seed):
    J, r = problem(seed)
    x = step(J, 100 * r, -np.inf, np.inf, np.array([0.01]))
    assert 0.009 < np.sqrt(quadratic(np.eye(3), x)) < 0.011
    assert np.linalg.norm(100 * r - J @ x) < np.linalg.norm(100 * r)
