"""Read the command line, run the command, and turn any failure into one line."""

import argparse
import re
import sys
from typing import Any, NoReturn

import skbipde

EQUATIONS = {
    "burgers": "u_t + gamma u u_x = nu u_xx",
    "heat": "u_t = D laplace(u)",
    "advection-diffusion": "u_t + c . grad(u) = D laplace(u)",
    "fisher-kpp": "u_t = D laplace(u) + r u (1 - u / K)",
    "kdv": "u_t + a u u_x + b u_xxx = 0",
    "poisson": "div(D grad(u)) = -f",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skbipde: error: {message}. See {self.prog} --help.\n")


def main(argv: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    # argparse takes -1e-3 for an option, but not with a blank before it.
    args = _parser().parse_args(
        [" " + w if re.fullmatch(r"-[\d.]+e[-+]?\d+", w) else w for w in words]
    )
    try:
        if args.command == "demo":
            from skbipde.cli.demo import demo

            demo()
        else:
            from skbipde.cli.invert import invert

            invert(args)
    except (ValueError, ImportError, OSError, MemoryError) as error:
        text = str(error) or "There is not enough memory. Thin the data."
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}."
        text = re.sub(r"([Tt]he option )(\w+)", lambda m: f"{m[1]}--{m[2].replace('_', '-')}", text)
        print("skbipde: error:", *text.split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="skbipde", description=skbipde.__doc__)
    parser.add_argument("--version", action="version", version=skbipde.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="train on generated data, and print true against recovered")
    invert = commands.add_parser(
        "invert",
        help="recover an equation's coefficients from a file",
        description="Recover an equation's coefficients, in the units of the file.\n\n"
        + "\n".join(f"  {name:21}{text}" for name, text in EQUATIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    invert.add_argument("equation", type=str.lower, choices=EQUATIONS, metavar="EQUATION")
    invert.add_argument("file", metavar="FILE", help="a table, .xlsx, .npy, .npz, .mat or HDF5")

    add = invert.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the coefficients, std and warnings as JSON")
    add("--plot", metavar="FILE", help="draw the data, the fit and the residual: .png, .pdf, .svg")

    add = invert.add_argument_group("what the file cannot state").add_argument
    add(
        "--boundary",
        action="append",
        metavar="[SIDE=]KIND",
        help="data (the default; periodic for kdv), periodic, insulated, a value, neumann:Q or "
        "robin:ALPHA,Q. Repeat it with a SIDE, one of x-, x+, y-, y+, z- and z+",
    )
    add("--domain", nargs="+", type=float, metavar="END", help="two ends for each axis")
    add("--gamma", type=_number_or_fit, help="for burgers: a number (default 1), or fit")
    add("--capacity", type=_number_or_fit, help="K, for fisher-kpp: a number (default 1), or fit")
    add("--source", type=float, help="f, for poisson (default 0)")
    add("--degree", type=int, help="for poisson: D is a polynomial of this degree (default 0)")
    add("--noise", type=float, help="the noise's standard deviation (default: estimated)")
    add("--loss", choices=["mse", "huber"], help="huber resists spikes")
    add("--oversample", type=int, metavar="N", help="solver cells for each cell of the data")
    add("--max-memory", type=float, metavar="GB", help="the limit on the problem (default 16)")
    add("--max-steps", type=float, metavar="N", help="the limit on one solve's time steps")

    add = invert.add_argument_group("where the file is ambiguous").add_argument
    add("--u", type=_name, metavar="NAME", help="the values' variable or column, or its number")
    add("--t", type=_name, metavar="NAME", help="that of the times")
    add("--x", type=_name, metavar="NAME", help="that of the positions, or themselves: 0,0.1,0.3")
    add("--y", type=_name, metavar="NAME", help="that of a second coordinate")
    add("--z", type=_name, metavar="NAME", help="that of a third")
    add("--axes", metavar="ORDER", help="the order of an array's or a wide table's axes, as in xt")
    add("--dt", type=float, help="the time between snapshots, if the file has no times")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")
    add("--max-size", type=float, metavar="GB", help="the limit on the file (default 1)")
    return parser


def _number_or_fit(text: str) -> float | str:
    try:
        return text if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor fit") from None


def _name(text: str) -> Any:
    if text.isdecimal():
        return int(text)
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text
