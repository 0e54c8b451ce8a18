"""Fourier collocation in space, and exponential Runge-Kutta steps in time."""

from functools import cached_property
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.layers.decoder import coordinates
from skbipde.layers.rates import BoundRates, State
from skbipde.problem.grid import Grid


class Fourier(NamedTuple):
    """The coordinates, and for each axis the wavenumbers of even and of odd derivatives."""

    x: tuple[Tensor, ...]
    waves: tuple[tuple[Tensor, Tensor], ...]

    @classmethod
    def of(cls, grid: Grid) -> "Fourier":
        """Lay out a periodic grid."""
        waves = []
        for axis, (n, h) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
            last = axis == grid.n_dims - 1
            k = 2 * np.pi * (np.fft.rfftfreq if last else np.fft.fftfreq)(n, h)
            # The shortest wave has no odd derivative that the grid could hold.
            odd = np.where(np.arange(len(k)) == n / 2, 0, k)
            waves.append(tuple(tf.constant(each if last else each[:, None]) for each in (k, odd)))
        return cls(coordinates(grid), tuple(waves))

    def forward(self, u: Tensor) -> Tensor:
        """Return the Fourier transform."""
        return (tf.signal.rfft if len(self.x) == 1 else tf.signal.rfft2d)(u)

    def back(self, v: Tensor) -> Tensor:
        """Return the values on the grid."""
        shape = [x.shape[axis] for axis, x in enumerate(self.x, 1)]
        return (tf.signal.irfft if len(shape) == 1 else tf.signal.irfft2d)(v, shape)

    def symbol(self, order: int, axis: int, factor: Any = 1.0) -> Tensor:
        """Return `factor` times what a derivative multiplies the transform by."""
        size = factor * (-1) ** (order // 2) * self.waves[axis][order % 2] ** order
        return tf.complex(0 * size, size) if order % 2 else tf.complex(size, 0 * size)

    def state(self, u: Tensor, t: Tensor) -> "FourierState":
        """Wrap a solution for the terms."""
        return FourierState(self, u, t)

    def step(
        self, rates: BoundRates, u: Tensor, t: Tensor, h: Tensor, edge: Any
    ) -> tuple[Tensor, Tensor]:
        """Take one step of Krogstad's (2005) scheme. Also return a second-order error estimate."""
        start, dt = self.state(u, t), tf.reshape(h, (-1,) + (1,) * len(self.x))
        zero = tf.zeros_like(self.symbol(0, -1, dt))
        exact, rough, skip = zero, zero, list[int]()
        for number, parts in enumerate(rates.stiff(start)):
            symbol = sum((self.symbol(*key, _typical(c, key[0])) for key, c in parts.items()), zero)
            if rates.terms[number].linear and all(max(c.shape[1:]) == 1 for c in parts.values()):
                exact, skip = exact + symbol, [*skip, number]
            else:
                rough += symbol
        size = tf.complex(dt, 0 * dt)

        def rest(state: "FourierState") -> Tensor:
            return size * (self.forward(rates.total(state, skip)) - rough * state.transform)

        def stage(v: Tensor, fraction: float) -> Tensor:
            state = self.state(self.back(v), t + fraction * h)
            state.transform = v
            return rest(state)

        e, a1, a2, a3 = _phi(size * (exact + rough) / 2)
        b1, b2, b3 = (e + 1) * a1 / 2, (a1 * a1 + 2 * a2) / 4, (e * a3 + a1 / 2 + a2 + a3) / 8
        v, n1 = start.transform, rest(start)
        half, whole = e * v + a1 / 2 * n1, e * e * v + b1 * n1
        n2 = stage(half, 0.5)
        n3 = stage(half + a2 * (n2 - n1), 0.5)
        n4 = stage(whole + 2 * b2 * (n3 - n1), 1.0)
        bend = 4 * b3 * (n1 - n2 - n3 + n4)
        new = whole + b2 * (2 * (n2 + n3) - 3 * n1 - n4) + bend
        return self.back(new), self.back(bend + 2 * b2 * (n3 - n2))


class FourierState(State):
    """Derivatives by the fast Fourier transform."""

    @cached_property
    def transform(self) -> Tensor:
        """The transform of u."""
        return self.space.forward(self.u)

    def derivative(self, order: int, axis: int = 0, of: Tensor = None) -> Tensor:
        """Differentiate u, or `of`."""
        v = self.transform if of is None else self.space.forward(of + tf.zeros_like(self.u))
        return self.space.back(self.space.symbol(order, axis) * v)

    def diffuse(self, c: Tensor) -> Tensor:
        """Return ∇·(c∇u)."""
        # The second derivative keeps the shortest wave damped, which two first ones would lose.
        least = tf.reduce_min(c, list(range(1, len(c.shape))), keepdims=True)
        total = 0
        for axis in range(len(self.x)):
            total += self.space.symbol(2, axis, least) * self.transform
            if max(c.shape[1:]) > 1:
                flux = self.space.forward((c - least) * self.derivative(1, axis))
                total += self.space.symbol(1, axis) * flux
        return self.space.back(total)


def _typical(c: Tensor, order: int) -> Tensor:
    """Choose a constant for a coefficient: the one that damps most, so that the rest is stable."""
    if max(c.shape[1:]) == 1:
        return c
    if order == 0:
        choose = tf.reduce_max
    else:
        choose = tf.reduce_mean if order % 2 else tf.reduce_max if order % 4 else tf.reduce_min
    c = choose(c, list(range(1, len(c.shape))), keepdims=True)
    return tf.minimum(c, 0) if order == 0 else c


def _phi(z: Tensor) -> tuple[Tensor, ...]:
    """Return exp z and φ₁ to φ₃, where φⱼ₊₁ = (φⱼ − 1/j!) / z. Near 0, sum their series."""
    x, y = tf.math.real(z), tf.math.imag(z)
    small = x * x + y * y < 0.01
    near, square = (
        tf.where(small, z, tf.zeros_like(z)),
        tf.where(small, tf.ones_like(x), x * x + y * y),
    )
    series = [tf.zeros_like(z)]
    for j in range(10, -1, -1):
        series.append(series[-1] * near + 1 / factorial(j))
    direct, inverse = [tf.exp(z)], tf.complex(x / square, -y / square)
    for j in range(3):
        direct.append((direct[-1] - 1 / factorial(j)) * inverse)
    return tuple(tf.where(small, series[-1 - j], direct[j]) for j in range(4))
