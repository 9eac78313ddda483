"""The command line of the benchmarks."""

import argparse
import math
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax

from smdb_jax._core.contract import METHODS
from smdb_jax._drivers.extras import load


def main(arguments: Sequence[str] | None = None) -> None:
    load("sklearn", "benchmark")
    from smdb_jax.benchmark.results import ResultsError

    options = vars(_parser().parse_args(arguments))
    run, is_double = options.pop("run"), options.pop("benchmark") != "minibatch"
    try:
        with jax.enable_x64(is_double):
            run(**options)
    except ResultsError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        saved = (
            " The finished runs are saved; the same command goes on."
            if "max_evals" in options
            else ""
        )
        sys.exit(f"\nInterrupted.{saved}")


def _parser() -> argparse.ArgumentParser:
    from smdb_jax.benchmark import (
        back_test,
        black_boxes,
        comparison,
        constraints,
        cutest,
        derivatives,
        first_calls,
        large,
        large_suite,
        maros,
        minibatch,
        paper,
        picture,
        scale,
        specialists,
        speed,
        trust,
        warm_starts,
    )

    parser = argparse.ArgumentParser(prog="python -m smdb_jax.benchmark", allow_abbrev=False)
    commands = parser.add_subparsers(dest="benchmark", required=True)

    def command(name: str, module: Any) -> Callable[..., Any]:
        own = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            allow_abbrev=False,
            formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        )
        own.set_defaults(run=module.run)
        return own.add_argument

    def several(choices: Any, what: str, **more: Any) -> dict[str, Any]:
        return {
            "nargs": "+",
            "choices": list(choices),
            "default": list(choices),
            "help": what,
        } | more

    out = {"type": pathlib.Path, "default": "benchmark-results", "help": "the folder for results"}
    budget = {"type": _whole(1), "default": 10_000, "help": "evaluations for each run"}
    methods = several(["auto", *METHODS], "the methods", type=str.lower)

    add = command("paper", paper)
    add("--sizes", nargs="+", type=_whole(2), default=[1000], help="variables, such as 1e3 1e6")
    add("--methods", **several(paper.METHODS, "the methods", type=str.lower))
    add("--problems", dest="numbers", **several(range(1, 11), "their numbers", type=int))
    add("--starts", type=_whole(1), default=10, help="the standard start and random ones")
    add("--max-evals", **budget)
    add("--max-seconds", type=_positive, default=60.0, help="time for each run")
    add("--out", **out)

    add = command("peers", comparison)
    add("--problems", dest="names", **several(comparison.PROBLEMS, "their names"))
    solvers = several(["auto", *comparison.SOLVERS], "ours, optax's, SciPy's and optimistix's")
    add("--solvers", **solvers | {"default": list(comparison.SOLVERS)})
    add("--max-evals", **budget)
    add("--out", **out)

    method = {"choices": ["auto", *METHODS], "type": str.lower, "default": "auto"}
    seed = {"type": _whole(0), "default": 0, "help": "of the problems"}
    repeats = {"type": _whole(1), "default": 3, "help": "processes, of which the quickest counts"}

    add = command("large", large)
    add("--problems", dest="names", **several(large_suite.PROBLEMS, "their names"))
    add("--precisions", **several(large.PRECISIONS, "the dtypes"))
    add("--seed", **seed)
    add("--method", help="the method", **method)
    add("--out", type=pathlib.Path, help="a folder for the picture")

    add = command("black-boxes", black_boxes)
    add("--problems", dest="names", **several(black_boxes.NAMES, "their names"))
    add("--size", type=_whole(2), default=100_000, help="variables of the paper's problems")
    add("--seeds", nargs="+", type=_whole(0), default=[0], help="of the starts, or of the problems")
    add("--method", help="the method", **method)

    add = command("specialists", specialists)
    add("--problems", dest="names", **several(specialists.CONTESTS, "their names"))
    add("--seed", **seed)

    add = command("constraints", constraints)
    add("--problems", dest="names", **several(constraints.NAMES, "their names"))
    add("--seed", **seed)

    add = command("first", first_calls)
    add("--problems", dest="names", **several(first_calls.NAMES, "their names"))
    add("--seed", **seed | {"help": "of the problems beside CVXPY"})
    add("--repeats", **repeats)

    add = command("derivatives", derivatives)
    add("--problems", dest="names", **several(derivatives.JOBS, "their names"))
    add("--seed", **seed)
    add("--repeats", **repeats)

    add = command("warm", warm_starts)
    add("--problems", dest="names", **several(warm_starts.SERIES, "their names"))
    add("--seed", **seed)

    add = command("back-test", back_test)
    add("--seeds", nargs="+", type=_whole(0), default=[1, 2, 3, 4, 5], help="of the returns")

    add = command("cutest", cutest)
    add("--problems", dest="names", nargs="+", type=str.upper, help="their names; by default all")

    add = command("maros", maros)
    add("folder", type=pathlib.Path, help="with their .mat files")

    add = command("scale", scale)
    add("--problems", dest="names", **several(scale.SIZES, "their names"))

    add = command("picture", picture)
    add("--out", **out)

    add = command("speed", speed)
    add("--rows", **several(speed.ROWS, "what to measure"))
    add("--methods", **methods | {"default": ["auto", "adaptive", "smdb"]})

    add = command("trust", trust)
    add("--sizes", nargs="+", type=_whole(1), default=trust.SIZES, help="variables")
    add(
        "--each",
        type=_whole(1),
        default=10,
        help="problems of each family and size; fewer above n = 60",
    )
    add("--families", **several(trust.FAMILIES, "the kinds of problem"))
    add("--precisions", **several(trust.SOLVED, "the dtypes"))
    add("--seed", **seed)
    add("--method", help="the method", **method)

    add = command("minibatch", minibatch)
    add("--seeds", type=_whole(1), default=3, help="runs for each learning rate")
    add("--steps", type=_whole(1), help="give a run the time of twice as many of Adam's")
    add("--sizes", **several(minibatch.SIZES, "of the nets"))
    return parser


def _whole(lowest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        number = _number(text)
        if not (lowest <= number < 2**31 and number.is_integer()):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {lowest} to 2e9")
        return int(number)

    return parse


def _positive(text: str) -> float:
    if not _number(text) > 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


if __name__ == "__main__":
    main()
