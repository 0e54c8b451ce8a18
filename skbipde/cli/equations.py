"""Build the estimator that a command line asks for."""

from argparse import Namespace
from typing import Any

import numpy as np

from skbipde import (
    Advection,
    BurgersViscosityEstimator,
    Convection,
    Derivative,
    Diffusion,
    Neumann,
    PDEInverseRegressor,
    PoissonInverseRegressor,
    Polynomial,
    Reaction,
    Robin,
    Unknown,
)
from skbipde._typing import Array
from skbipde.cli.geometry import lay_out
from skbipde.io import Field

_OWNERS = {"gamma": "burgers", "capacity": "fisher-kpp", "source": "poisson", "degree": "poisson"}
_SHARED = ("noise", "loss", "oversample", "max_memory", "max_steps")


def build(args: Namespace, field: Field) -> tuple[Any, Array]:
    """Return the estimator, and its X."""
    name, timed = args.equation, args.equation != "poisson"
    for option, owner in _OWNERS.items():
        if getattr(args, option) is not None and name != owner:
            raise ValueError(f"--{option} belongs to {owner}, and means nothing to {name}.")
    if not timed and args.max_steps is not None:
        raise ValueError("--max-steps means nothing to poisson, which is steady.")
    if timed and field.t is None:
        raise ValueError(
            f"{name} needs times, and the file has none. Name them with --t, or give --dt."
        )
    if field.t is not None and (len(field.t) > 1) != timed:
        needed = "several" if timed else "one steady state"
        raise ValueError(f"The file has {len(field.t)} time(s), but {name} needs {needed}.")
    if not timed and field.t is not None:
        field = field._replace(u=field.u[0])

    boundary = _boundary(args.boundary or ["periodic" if name == "kdv" else "data"])
    sample, params = lay_out(field, timed, args.domain, boundary == "periodic")
    params |= {key: getattr(args, key) for key in _SHARED if getattr(args, key) is not None}
    params |= {"boundary": boundary, "random_state": 0}
    estimator: Any
    if name == "poisson":
        basis = Polynomial(args.degree) if args.degree else None
        estimator = PoissonInverseRegressor(source=args.source or 0.0, basis=basis, **params)
    elif name == "burgers":
        gamma = 1.0 if args.gamma is None else args.gamma
        estimator = BurgersViscosityEstimator(times=field.t, gamma=gamma, **params)
    else:
        terms = _terms(name, len(params["domain"]), args.capacity)
        estimator = PDEInverseRegressor(terms, times=field.t, **params)
    return estimator, np.ascontiguousarray(sample[None])


def _terms(name: str, n_dims: int, capacity: Any) -> Any:
    if name == "kdv":
        # The dispersion stands on the left, where its coefficient is usually positive.
        return Convection(Unknown("a")) + _Dispersion(3, Unknown("b"))
    diffusion = Diffusion(Unknown("D"))
    if name == "advection-diffusion":
        return diffusion + Advection(
            Unknown("c") if n_dims == 1 else (Unknown("cx"), Unknown("cy"))
        )
    if name == "fisher-kpp":
        if capacity not in (None, "fit") and not capacity > 0:
            raise ValueError(f"--capacity must be positive or fit, and not {capacity:g}.")
        K = Unknown("K", (0, None)) if capacity == "fit" else capacity or 1.0
        return diffusion + Reaction(lambda u, r, K: r * u * (1 - u / K), r=Unknown("r"), K=K)
    return diffusion


class _Dispersion(Derivative):
    def rate(self, state: Any, c: Any) -> Any:
        return super().rate(state, -c)

    def stiff(self, state: Any, c: Any) -> dict[tuple[int, int], Any]:
        return super().stiff(state, -c)


def _boundary(texts: list[str]) -> Any:
    """Read the --boundary options. One without a side stands alone."""
    pairs = [text.strip().lower().rpartition("=")[::2] for text in texts]
    if len(pairs) == 1 and not pairs[0][0]:
        return _condition(pairs[0][1])
    if not all(side for side, _ in pairs) or len(dict(pairs)) < len(pairs):
        raise ValueError("Give --boundary once for all sides, or once for each, as in x-=0.")
    return {side: _condition(kind) for side, kind in pairs}


def _condition(text: str) -> Any:
    kind, _, rest = text.partition(":")
    if text in ("data", "periodic"):
        return text
    try:
        values = [float(part) for part in rest.split(",")] if rest else []
        if kind in ("neumann", "insulated", "no-flux") and len(values) <= (kind == "neumann"):
            return Neumann(*values)
        if kind == "robin" and len(values) == 2:
            return Robin(*values)
        return float(rest if kind == "dirichlet" else text)
    except ValueError:
        raise ValueError(
            f"--boundary does not know {text!r}. Use data, periodic, insulated, a number, "
            "neumann:Q or robin:ALPHA,Q."
        ) from None
