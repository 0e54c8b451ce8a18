"""An equation's right-hand side, as the time-stepping schemes use it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from skbipde._backend import graph_key, tf
from skbipde._typing import Tensor
from skbipde.layers import coefficients
from skbipde.layers.tables import Table
from skbipde.problem.equation import is_timed, read_unknowns
from skbipde.problem.grid import Grid
from skbipde.problem.terms import Source, Term
from skbipde.problem.unknown import Unknown

_TENSORS = (
    " It must take u and each of its coefficients by name, and work on tensors: use tf.exp for "
    "np.exp, and tf.where for if."
)


@dataclass(frozen=True)
class Program:
    """The terms as a compile-time constant. Programs with equal keys compute the same thing."""

    terms: list[Term] = field(compare=False)
    key: Any = None


class State:
    """What a term may ask about the solution. A scheme supplies `derivative` and `diffuse`."""

    def __init__(self, space: Any, u: Tensor, t: Tensor) -> None:
        self.space, self.u, self.x = space, u, space.x
        self.t = tf.reshape(t, (-1,) + (1,) * len(self.x))
        #: The values on the faces of the coefficients that have their own, by identity.
        self.faces: dict[int, Any] = {}

    @property
    def nudge(self) -> Tensor:
        """A change in u that is small beside its variation."""
        axes = list(range(1, len(self.u.shape)))
        low, high = (f(self.u, axes, keepdims=True) for f in (tf.reduce_min, tf.reduce_max))
        size = 1e-4 * (high - low) + 1e-7 * tf.abs(high)
        return tf.stop_gradient(tf.where(size > 0, size, tf.constant(1e-12, tf.float64)))


class Rates(NamedTuple):
    """The terms, and for each its coefficients in the order of ``term.coefficients()``."""

    program: Program
    coefficients: tuple[tuple[Any, ...], ...]

    @classmethod
    def of(cls, equation: Term, grid: Grid, span: Any, count: int, u_range: Any) -> "Rates":
        """Lay `equation` on `grid`, with functions of time at `count` moments within `span`."""
        slots, laid = read_unknowns(equation, grid.n_dims), []
        for term in equation.terms():
            own: list[Any] = []
            for key, value in term.coefficients().items():
                name = f"{key} in {type(term).__name__}"
                if isinstance(value, Unknown):
                    own.append(coefficients.unknown(slots[value.name], grid, u_range))
                elif is_timed(value) or (isinstance(term, Source) and callable(value)):
                    own.append(coefficients.OfTime(Table.of(value, span, count, grid.points, name)))
                else:
                    own.append(coefficients.known(value, grid, name, key in term.positive))
            laid.append(tuple(own))
        return cls(Program(equation.terms()), tuple(laid))

    def bind(self, coef: Tensor) -> "BoundRates":
        """Fix the unknowns."""
        return BoundRates(
            self.program.terms, [[c.bind(coef) for c in own] for own in self.coefficients]
        )


@dataclass
class BoundRates:
    """The right-hand side for given coefficients."""

    terms: list[Term]
    coefficients: list[list[coefficients.Bound]]

    def each(self, state: State) -> Any:
        """Give each term with the values of its coefficients."""
        for term, bound in zip(self.terms, self.coefficients, strict=True):
            pairs = [at(state.u, tf.reshape(state.t, [-1])) for at in bound]
            state.faces |= {id(values): faces for values, faces in pairs if faces is not None}
            yield term, dict(zip(term.coefficients(), (values for values, _ in pairs), strict=True))

    def total(self, state: State, skip: Any = ()) -> Tensor:
        """Return u_t, less the terms whose numbers are in `skip`."""
        rates = (
            term.rate(state, **c) for i, (term, c) in enumerate(self.each(state)) if i not in skip
        )
        return sum((tf.cast(rate, tf.float64) for rate in rates), tf.zeros_like(state.u))

    def stiff(self, state: State) -> list[dict[tuple[int, int], Tensor]]:
        """Return each term's stiff part."""
        like = tf.zeros((1,) * len(state.u.shape), tf.float64)
        return [
            {key: like + value for key, value in term.stiff(state, **c).items()}
            for term, c in self.each(state)
        ]

    def is_sound(self, state: State) -> Tensor:
        """Say in which rows no coefficient is negative that must be positive."""
        sound, axes = tf.ones(tf.shape(state.u)[:1], tf.bool), list(range(1, len(state.u.shape)))
        for term, values in self.each(state):
            for name in term.positive:
                sound &= tf.reduce_all(values[name] >= 0, axes)
        return sound


def fingerprint(rates: Rates, state: State, n_coef: int) -> Rates:
    """Try each term at once on `state`, and key the program by the graphs that the terms trace."""
    bound, key = rates.bind(tf.ones((state.u.shape[0], n_coef), tf.float64)), []
    for term, values in bound.each(state):
        try:
            traced = _trace(term, state, values)
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise ValueError(
                f"The term {term.text()} cannot be evaluated. {reason}"
                + ("" if isinstance(error, ValueError) else _TENSORS)
            ) from error
        if (shape := traced.structured_outputs[0].shape) != state.u.shape:
            raise ValueError(f"The term {term.text()} gives shape {shape}, not that of u.")
        key.append((type(term), tuple(values), graph_key(traced)))
    return rates._replace(program=Program(rates.program.terms, tuple(key)))


def _trace(term: Term, state: State, values: dict[str, Tensor]) -> Any:
    def run(space: Any, u: Tensor, t: Tensor, values: dict[str, Tensor]) -> Any:
        trial = type(state)(space, u, t)
        stiff = {str(key): c for key, c in term.stiff(trial, **values).items()}
        return term.rate(trial, **values) + tf.zeros_like(u), stiff

    return tf.function(run, autograph=False).get_concrete_function(
        state.space, state.u, state.t, values
    )
