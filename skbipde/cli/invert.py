"""The command ``skbipde invert``: from a file to a diagnosis."""

import json
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from skbipde._extras import optional
from skbipde.cli.equations import build
from skbipde.cli.terminal import progress, quiet
from skbipde.io import read_field

_READING = ("u", "t", "x", "y", "z", "axes", "dt", "sheet", "decimal", "dayfirst", "max_size")


def invert(args: Namespace) -> None:
    """Read, fit and report. Whatever can be refused is refused before the fit."""
    figure = None if args.plot is None else _blank_figure(Path(args.plot), Path(args.file))
    with progress("Reading"):
        options = {key: getattr(args, key) for key in _READING if getattr(args, key) is not None}
        field = read_field(args.file, **options)
    estimator, X = build(args, field)
    with warnings.catch_warnings(action="ignore"):  # The diagnosis holds them.
        with progress("Fitting"), quiet():
            report = estimator.fit(X).diagnose(X)
        if args.json:
            print(json.dumps(_as_json(report), indent=2))
        else:
            text = f"{_summary(estimator, X)}\n{report}"
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding), flush=True)
        if figure is not None:
            from skbipde.plotting import ReconstructionDisplay

            with progress("Drawing"), quiet():
                ReconstructionDisplay.from_estimator(estimator, X, ax=figure.subplots(1, 3))
                figure.suptitle(_title(report))
                figure.savefig(args.plot, dpi=130)


def _blank_figure(path: Path, source: Path) -> Any:
    figure = optional("matplotlib.figure", "plot").Figure((13, 3.9), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(
            f"--plot needs a name that ends in .png, .pdf or .svg, and not {path.name}."
        )
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"--plot cannot write {path}. Name a file in a folder that exists.")
    if path.exists() and source.exists() and path.samefile(source):
        raise ValueError("--plot would overwrite the data. Give it another name.")
    return figure


def _summary(estimator: Any, X: Any) -> str:
    """Say what was read, so that a wrong reading shows."""
    box = " by ".join(f"[{low:g}, {high:g}]" for low, high in estimator.domain)
    t = getattr(estimator, "times", None)
    places = " x ".join(map(str, X.shape[1 if t is None else 2 :]))
    when = "" if t is None else f", at {len(t)} times from {t[0]:g} to {t[-1]:g}"
    return f"Read {np.isfinite(X).sum()} values at {places} positions in {box}{when}."


def _title(report: Any) -> str:
    rows = zip(report.coef_names, report.coef[0], report.std[0], strict=True)
    title = ",   ".join(f"{name} = {value:.6g} ± {std:.2g}" for name, value, std in list(rows)[:4])
    return title + "   (see the warnings)" * bool(report.warnings)


def _as_json(report: Any) -> dict[str, Any]:
    def by_name(values: Any) -> dict[str, float | None]:
        pairs = zip(report.coef_names, values[0].tolist(), strict=True)
        return {name: value if np.isfinite(value) else None for name, value in pairs}

    return {
        "coefficients": by_name(report.coef),
        "std": by_name(report.std),
        "warnings": report.warnings,
    }
