"""Rerun the ten experiments of Pakravan, Mistani, Aragon-Calvo and Gibou.

    python examples/paper/run.py                  all of them
    python examples/paper/run.py 4 9              some of them
    python examples/paper/run.py --quick          one or two settings of each
    python examples/paper/run.py --figures DIR    draw them too, which needs matplotlib

The exit status is 1 if a clean result is worse than the paper's, or a noisy one is off its limit.
"""

import argparse
import os
import time
from pathlib import Path

import burgers_experiments
import meshless_experiments
import poisson_experiments
from drawing import Canvas
from table import HEADER

EXPERIMENTS = [
    poisson_experiments.tilted_plane,
    poisson_experiments.eight_encoders,
    poisson_experiments.four_zernike_terms,
    poisson_experiments.inverse_transform_1d,
    poisson_experiments.inverse_transform_2d,
    burgers_experiments.two_unknowns,
    burgers_experiments.one_unknown,
    meshless_experiments.clean_pairs,
    meshless_experiments.noisy_point_clouds,
    meshless_experiments.inverse_transform,
]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("numbers", nargs="*", type=int, help="from 1 to 10; by default, all")
    parser.add_argument("--quick", action="store_true", help="one or two settings of each")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="where to save figures")
    args = parser.parse_args()
    known = range(1, len(EXPERIMENTS) + 1)
    if not set(args.numbers) <= set(known):
        parser.error(f"the experiments are numbered 1 to {len(EXPERIMENTS)}")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # TensorFlow has not loaded yet.
    misses = 0
    for number in args.numbers or known:
        experiment, start = EXPERIMENTS[number - 1], time.perf_counter()
        print(f"\nExperiment {number}. {experiment.__doc__}\n{HEADER}", flush=True)
        for row in experiment(args.quick, Canvas(args.figures, number)):
            print(row, flush=True)
            misses += row.missed
        print(f"({time.perf_counter() - start:.0f} s)")
    print(f"\n{misses} result(s) missed their mark.")
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
