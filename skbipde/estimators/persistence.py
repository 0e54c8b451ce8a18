"""Saved estimators: versioned plain data, from which the solver and the encoder are rebuilt.

The state is a dict of ``format``, ``params``, ``attributes`` and, once fitted, ``fitted``. Later
releases must open it: to change what is stored, raise `FORMAT` and migrate in `load`. Format 1
lacks the entries for rich fields, the plan, the memory and the reservoir, whose defaults mean that
there is none.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from skbipde._code import pack, unpack
from skbipde.estimators.fitted import Fitted
from skbipde.estimators.reservoir import Reservoir
from skbipde.inference.canvas import Patches
from skbipde.inference.features import Features
from skbipde.inference.memory import Memory
from skbipde.inference.noise import NoiseModel
from skbipde.inference.scaling import Scaling
from skbipde.inference.solution import Population, Settings

FORMAT = 2
_REBUILT = ("_fitted", "encoder_", "decoder_", "history_", "coef_names_", "noise_", "alpha_")


def dump(estimator: Any) -> dict[str, Any]:
    """Return the state of an estimator."""
    params = estimator.get_params(deep=False)
    attributes = {k: v for k, v in vars(estimator).items() if k not in (*params, *_REBUILT)}
    state = {"format": FORMAT, "params": pack(params), "attributes": attributes}
    if (fitted := getattr(estimator, "_fitted", None)) is not None:
        learned = fitted.learned
        state["fitted"] = {
            "params": pack(fitted.params),
            "row_shape": fitted.row_shape,
            "plan": fitted.plan,
            "memory": asdict(fitted.memory),
            "reservoir": fitted.reservoir and asdict(fitted.reservoir),
            "reference": fitted.reference,
            "weights": [variable.numpy() for variable in learned.network.saved()],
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
    estimator.__init__(**unpack(state["params"]))
    vars(estimator).update(state["attributes"])
    if "fitted" not in state:
        return None
    from skbipde.inference.encoders import build_network
    from skbipde.inference.learning import Learned

    saved = state["fitted"]
    params = type(estimator)(**unpack(saved["params"])).get_params(deep=False)
    problem = build(params, saved["row_shape"])
    problem.follow(saved.get("plan"))
    patches = saved["features"].get("patches")
    features = Features(**{**saved["features"], "patches": patches and Patches(**patches)})
    scaling = Scaling(**saved["scaling"])
    network = build_network(params["encoder"], problem, features, scaling, np.random.default_rng(0))
    for variable, value in zip(network.saved(), saved["weights"], strict=True):
        variable.assign(value)
    settings = dict(saved["settings"])
    settings["noise"] = NoiseModel(**settings["noise"])
    settings["population"] = settings["population"] and Population(**settings["population"])
    learned = Learned(
        network, features, scaling, Settings(**settings), saved["history"], saved["shortfall"]
    )
    memory = Memory(**saved.get("memory", {"keys": [], "unknowns": {}}))
    reservoir = saved.get("reservoir") and Reservoir(**saved["reservoir"])
    rest = saved["reference"], saved.get("plan"), memory, reservoir
    return Fitted(params, saved["row_shape"], problem, learned, *rest)
