"""Saved estimators: versioned plain data, from which the solver and the encoder are rebuilt.

The state is a dict of ``format``, ``params``, ``attributes`` and, once fitted, ``fitted``. Later
releases must open it: to change what is stored, raise `FORMAT` and migrate in `load`. Format 1
lacks the entries for rich fields, whose defaults mean that there is none.
"""

import pickle
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from joblib import wrap_non_picklable_objects
from sklearn.base import BaseEstimator

from skbipde.estimators.fitted import Fitted
from skbipde.inference.canvas import Patches
from skbipde.inference.features import Features
from skbipde.inference.noise import NoiseModel
from skbipde.inference.scaling import Scaling
from skbipde.inference.solution import Population, Settings

FORMAT = 2
_REBUILT = ("_fitted", "encoder_", "decoder_", "history_", "coef_names_", "noise_", "alpha_")


def dump(estimator: Any) -> dict[str, Any]:
    """Return the state of an estimator."""
    params = estimator.get_params(deep=False)
    attributes = {k: v for k, v in vars(estimator).items() if k not in (*params, *_REBUILT)}
    state = {"format": FORMAT, "params": _pack(params), "attributes": attributes}
    if (fitted := getattr(estimator, "_fitted", None)) is not None:
        learned = fitted.learned
        state["fitted"] = {
            "params": _pack(fitted.params),
            "row_shape": fitted.row_shape,
            "reference": fitted.reference,
            "weights": learned.network.model.get_weights(),
            "features": asdict(learned.features),
            "scaling": asdict(learned.scaling),
            "settings": asdict(learned.settings),
            "history": learned.history,
            "shortfall": learned.shortfall,
        }
    return state


def load(estimator: Any, state: dict[str, Any], build: Callable[..., Any]) -> Fitted | None:
    """Restore the parameters of `estimator`, and return its fit, if it has one."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This estimator was saved in format {state['format']}, but this version of skbipde "
            f"reads formats up to {FORMAT}. Upgrade skbipde."
        )
    # A parameter that was added after the save takes its default.
    estimator.__init__(**_unpack(state["params"]))
    vars(estimator).update(state["attributes"])
    if "fitted" not in state:
        return None
    from skbipde.inference.encoders import build_network
    from skbipde.inference.learning import Learned

    saved = state["fitted"]
    params = type(estimator)(**_unpack(saved["params"])).get_params(deep=False)
    problem = build(params, saved["row_shape"])
    patches = saved["features"].get("patches")
    features = Features(**{**saved["features"], "patches": patches and Patches(**patches)})
    scaling = Scaling(**saved["scaling"])
    network = build_network(params["encoder"], problem, features, scaling, np.random.default_rng(0))
    network.model.set_weights(saved["weights"])
    settings = dict(saved["settings"])
    settings["noise"] = NoiseModel(**settings["noise"])
    settings["population"] = settings["population"] and Population(**settings["population"])
    learned = Learned(
        network, features, scaling, Settings(**settings), saved["history"], saved["shortfall"]
    )
    return Fitted(params, saved["row_shape"], problem, learned, saved["reference"])


def _pack(params: dict[str, Any]) -> dict[str, Any]:
    """Keep plain parameters as they are, and store by value those with a lambda in them."""
    by_value = {name: value for name, value in params.items() if _is_local(value)}
    plain = {name: value for name, value in params.items() if name not in by_value}
    if not by_value:
        return {"plain": plain}
    code = pickle.dumps(wrap_non_picklable_objects(by_value, keep_wrapper=False))
    return {"plain": plain, "code": code, "python": tuple(sys.version_info[:2])}


def _unpack(packed: dict[str, Any]) -> dict[str, Any]:
    if "code" not in packed:
        return packed["plain"]
    if tuple(packed["python"]) != sys.version_info[:2]:
        version = ".".join(map(str, packed["python"]))
        raise ValueError(
            f"This estimator holds a lambda or a local function, whose code only Python {version} "
            "can run. Open it there. To move it, define its functions in an importable module."
        )
    return {**packed["plain"], **pickle.loads(packed["code"])}


def _is_local(value: Any) -> bool:
    """Say whether `value` holds a function or class that another process could not import."""
    if isinstance(value, dict):
        return any(map(_is_local, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_is_local, value))
    if isinstance(value, partial):
        return _is_local([value.func, value.args, value.keywords])
    if isinstance(value, BaseEstimator):
        return _is_local([type(value), vars(value)])
    if not callable(value):
        return False
    if getattr(value, "__module__", None) == "__main__":
        return True
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return True
    return False
