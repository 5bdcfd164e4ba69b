"""The command line's grammar. It imports nothing heavy, so that --help is quick."""

import argparse
import re
import tomllib
from collections.abc import Callable
from typing import Any, NoReturn

from rbrte_mpi.errors import InputError
from rbrte_mpi.version import __version__

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if re.match(r"unrecognized arguments:.* -np?\b", message):
            message += (
                "; the ranks go first, as in 'scripts/run -n 2 ...' or 'mpiexec -n 2 rbrte ...'"
            )
        raise InputError(f"{message} (see '{self.prog} --help')")


class _Once(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"give {flag} once, with commas between the parameters of one point")
        setattr(namespace, self.dest, values)


def duration(text: str) -> float:
    """Seconds from `90s`, `1h30m`, or Slurm's `MM:SS`, `HH:MM:SS` and `D-HH[:MM[:SS]]`."""
    if re.fullmatch(r"(\d+(\.\d+)?[dhms])+", text):
        return sum(float(count) * _UNITS[unit] for count, unit in re.findall(r"([\d.]+)(\w)", text))
    if re.fullmatch(r"\d+-\d+(:\d+){0,2}|\d+(:\d+){1,2}", text):
        counts = [int(count) for count in re.split("[-:]", text)]
        units = list(_UNITS.values())[0 if "-" in text else -len(counts) :]
        return sum(count * unit for count, unit in zip(counts, units, strict=False))
    raise argparse.ArgumentTypeError(
        f"expected a time such as 90s, 45m, 2h or 01:30:00, but got '{text}'"
    )


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, but got '{text}'")
    return key.strip(), value.strip()


def setting(text: str) -> tuple[str, Any]:
    """The value is TOML if it can be, a list if it is numbers with commas, and otherwise text."""
    key, value = _assignment(text)
    for candidate in (value, f"[{value}]"):
        try:
            return key, tomllib.loads(f"value = {candidate}")["value"] if value else None
        except (tomllib.TOMLDecodeError, RecursionError):
            continue
    return key, value


def _parameter_values(text: str) -> dict[str, float] | list[float]:
    parts = [part.rpartition("=") for part in text.split(",")]
    names = [name.strip() for name, _, _ in parts]
    try:
        values = [float(value) for _, _, value in parts]
    except ValueError:
        values = []
    if not values or any(names) != all(names):
        raise argparse.ArgumentTypeError(
            f"expected values such as mu_s=1,mu_a=10 or 1,10, but got '{text}'"
        )
    if any(names) and len(set(names)) < len(names):
        raise argparse.ArgumentTypeError(f"a parameter is given twice in '{text}'")
    return dict(zip(names, values, strict=True)) if any(names) else values


def _whole(lowest: int, highest: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and len(text) < 50 and lowest <= int(text) <= highest):
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {lowest} to {highest:,}, but got '{text[:50]}'"
            )
        return int(text)

    return convert


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rbrte",
        description="Solve the radiative transfer equation, and train reduced models of it.",
        epilog="Exit status: 0 done, 2 bad input, 3 no convergence, 4 stopped early and resumable.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"rbrte-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, subject: str = "") -> Callable[..., Any]:
        sub = commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
        )
        if subject == "model":
            sub.add_argument("model", metavar="MODEL", help="a model file from 'rbrte train'")
        elif subject:
            optional: Any = {"nargs": "?", "default": "lattice"} if name == "demo" else {}
            what = "a problem, solution or model file" if subject == "file" else "a TOML file"
            sub.add_argument(
                "problem", metavar=subject.upper(), help=f"{what}, or an example's name", **optional
            )
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                type=setting,
                metavar="KEY=VALUE",
                help="override a key of the problem, as in mesh.nx=35",
            )
        sub.add_argument("--json", action="store_true", help="print the result as one JSON object")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        return sub.add_argument

    mu: Any = {"type": _parameter_values, "metavar": "VALUES", "action": _Once}
    count: Any = {"type": _whole(1, 2**30), "metavar": "N"}
    seed: Any = {
        "type": _whole(0, 2**128),
        "default": 0,
        "metavar": "S",
        "help": "of the sampling (default: 0)",
    }
    teams: Any = count | {"help": "of ranks that solve at once (default: as many as pay)"}
    picture: Any = {
        "dest": "output",
        "metavar": "PICTURE",
        "help": "draw the result: .png, .pdf or .svg",
    }

    add = command("demo", "train, predict, check against full solves, and draw", "problem")
    add(
        "-o",
        "--output",
        default="rbrte-demo",
        metavar="DIR",
        help="for the model and the picture (default: rbrte-demo)",
    )

    add = command("examples", "list the example problems, or print one to start from")
    add("name", nargs="?", metavar="NAME")

    add = command(
        "check", "validate a problem, and show its sizes, affine terms and memory", "problem"
    )
    add("--ranks", **count, help="estimate the memory for this many ranks")

    add = command("solve", "solve the full model, once or for a table", "problem")
    add("--mu", **mu, help="mu_s=1,mu_a=10 or 1,10 (default: the centre of the ranges)")
    add("-o", "--output", metavar="FILE", help="write the solution: .h5, .csv, .vtk or .vtr")
    add("--angular-flux", action="store_true", help="put the angular flux in the HDF5 file too")
    add("--samples", metavar="TABLE", help="solve at every row; -o then writes a .csv or .h5 table")
    add("--resume", action="store_true", help="keep the rows that an earlier run has finished")
    add("--teams", **teams)
    add("--guess", metavar="MODEL", help="start from this reduced model's solution")

    add = command("train", "build a reduced model", "problem")
    add("-o", "--output", required=True, metavar="MODEL", help="the model file, .h5")
    add(
        "--resume",
        action="store_true",
        help="go on from the checkpoint or the model, if there is one",
    )
    add(
        "--time-limit",
        type=duration,
        metavar="T",
        help="stop with a usable model within 90s, 45m or HH:MM:SS",
    )

    add("--teams", **teams)
    add = command("predict", "solve a reduced model", "model")
    add("--mu", **mu, help="one point: mu_s=1,mu_a=10 or 1,10")
    add("--samples", metavar="TABLE", help="many points: CSV, .npy or HDF5")
    add(
        "--dimension",
        type=_whole(1, 2**30),
        metavar="M",
        help="use only the first M basis functions",
    )
    add("--gradients", action="store_true", help="add the outputs' derivatives")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write a table (.csv, .h5) or the fields (.vtk, .vtr)",
    )
    add("--fields", metavar="FILE", help="write the scalar fluxes: .h5, .vtk or .vtr")

    add = command("validate", "compare a model with full solves, at every dimension", "model")
    add("--count", **count, default=20, help="random test points (default: 20)")
    add("--seed", **seed)

    add("--teams", **teams)
    add = command("uq", "compute statistics and Sobol indices of the outputs", "model")
    add(
        "--count", **count, default=8192, help="samples, rounded up to a power of 2 (default: 8192)"
    )
    add("--seed", **seed)
    add(
        "--distribution",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=LAW",
        help="a SciPy distribution with its loc and scale, as in 'mu_a=norm(10, 0.5)' or "
        "'mu_a=uniform(LOW, WIDTH)' (default: uniform over the range)",
    )
    add("-o", "--plot", **picture)

    add = command("calibrate", "fit the parameters to measured outputs", "model")
    add("--data", required=True, metavar="TABLE", help="columns output, value and optionally sigma")
    add(
        "--fix",
        type=_parameter_values,
        action=_Once,
        metavar="VALUES",
        help="known parameters, as albedo=0.1",
    )
    add("--starts", **count, default=8, help="of the optimiser (default: 8)")
    add("--confirm", action="store_true", help="check the fit with one full solve")
    add("-o", "--plot", **picture)

    add = command("plot", "draw a problem, a solution or a model", "file")
    add(
        "-o",
        "--output",
        metavar="PICTURE",
        help=".png, .pdf or .svg (default: FILE's name with .png)",
    )

    command("doctor", "check MPI, the launcher, PETSc, threads and the kernel cache")
    return parser


def parse_arguments(words: list[str]) -> argparse.Namespace:
    # argparse would take the value of "--mu -1,2" for a flag.
    joined = "\0".join(words).replace("--mu\0-", "--mu=-")
    arguments = build_parser().parse_args(joined.split("\0") if words else ["--help"])
    if arguments.command == "predict" and (arguments.mu is None) == (arguments.samples is None):
        raise InputError("predict needs either --mu or --samples (see 'rbrte predict --help')")
    if arguments.command == "solve":
        has_table = arguments.samples is not None
        for flag in ("--mu", "--guess", "--angular-flux") if has_table else ("--resume", "--teams"):
            if getattr(arguments, flag[2:].replace("-", "_")):
                raise InputError(f"{flag} {'does not go with' if has_table else 'needs'} --samples")
    if arguments.command == "solve" and arguments.angular_flux and not arguments.output:
        raise InputError("--angular-flux needs an HDF5 file to write to: add -o FILE.h5")
    return arguments
