"""The command line's grammar, with one function for each command's flags.

It imports nothing heavy, so that --help and a mistyped flag are answered quickly.
"""

import re
from argparse import Action, ArgumentParser, Namespace
from typing import Any, NoReturn

from rbrte_mpi.cli.argument_values import (
    assignment,
    duration,
    parameter_values,
    setting,
    whole_number,
)
from rbrte_mpi.errors import InputError
from rbrte_mpi.version import __version__

Commands = Any  # What `add_subparsers` returns; argparse keeps its class private.

# The API applies its own limits. These are as wide as the widest of them.
_COUNT = whole_number(1, 2**30)
_SEED = whole_number(0, 2**128)


def parse_arguments(words: list[str]) -> Namespace:
    """Parse the words after `rbrte`. Bad ones raise `InputError`; none at all ask for the help."""
    arguments = build_parser().parse_args(_attach_negative_values(words) or ["--help"])
    if arguments.command == "predict":
        _check_predict_flags(arguments)
    if arguments.command == "solve":
        _check_solve_flags(arguments)
    return arguments


def build_parser() -> ArgumentParser:
    """The parser of all commands, which --help lists in this order."""
    parser = _Parser(
        prog="rbrte",
        description="Solve the radiative transfer equation, and train reduced models of it.",
        epilog="Exit status: 0 done, 2 bad input, 3 no convergence, 4 stopped early and resumable.",
        allow_abbrev=False,  # A new flag must not change what a user's script means.
    )
    parser.add_argument("--version", action="version", version=f"rbrte-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_demo(commands)
    _add_examples(commands)
    _add_check(commands)
    _add_solve(commands)
    _add_refine(commands)
    _add_train(commands)
    _add_predict(commands)
    _add_validate(commands)
    _add_uq(commands)
    _add_calibrate(commands)
    _add_plot(commands)
    _add_doctor(commands)
    return parser


# The commands.


def _add_demo(commands: Commands) -> None:
    summary = "train, predict, check against full solves, and draw"
    command = _problem_command(commands, "demo", summary, nargs="?", default="lattice")
    command.add_argument(
        "-o",
        "--output",
        default="rbrte-demo",
        metavar="DIR",
        help="for the model and the picture (default: rbrte-demo)",
    )


def _add_examples(commands: Commands) -> None:
    summary = "list the example problems, or print one to start from"
    command = _plain_command(commands, "examples", summary)
    command.add_argument("name", nargs="?", metavar="NAME")


def _add_check(commands: Commands) -> None:
    summary = "validate a problem, and show its sizes, affine terms and memory"
    command = _problem_command(commands, "check", summary)
    _add_count(command, "--ranks", "estimate the memory for this many ranks")


def _add_solve(commands: Commands) -> None:
    command = _problem_command(commands, "solve", "solve the full model, once or for a table")
    _add_values(command, "--mu", "mu_s=1,mu_a=10 or 1,10 (default: the centre of the ranges)")
    command.add_argument(
        "-o", "--output", metavar="FILE", help="write the solution: .h5, .csv, .vtk or .vtr"
    )
    command.add_argument(
        "--angular-flux", action="store_true", help="put the angular flux in the HDF5 file too"
    )
    command.add_argument(
        "--samples", metavar="TABLE", help="solve at every row; -o then writes a .csv or .h5 table"
    )
    command.add_argument(
        "--resume", action="store_true", help="keep the rows that an earlier run has finished"
    )
    _add_teams(command)
    command.add_argument(
        "--guess", metavar="MODEL", help="start from this reduced model's solution"
    )
    _add_no_estimate(command)


def _check_solve_flags(arguments: Namespace) -> None:
    """Refuse the flags of a single solve together with --samples, and those of a table without."""
    flags_of_one_solve = {
        "--mu": arguments.mu,
        "--guess": arguments.guess,
        "--angular-flux": arguments.angular_flux,
    }
    flags_of_a_table = {"--resume": arguments.resume, "--teams": arguments.teams}
    if arguments.samples is None:
        for flag, value in flags_of_a_table.items():
            if value:
                raise InputError(f"{flag} needs --samples")
    else:
        for flag, value in flags_of_one_solve.items():
            if value:
                raise InputError(f"{flag} does not go with --samples")
    if arguments.angular_flux and not arguments.output:
        raise InputError("--angular-flux needs an HDF5 file to write to: add -o FILE.h5")


def _add_refine(commands: Commands) -> None:
    summary = "show how the outputs converge with the mesh, the directions and the order"
    command = _problem_command(commands, "refine", summary)
    _add_values(command, "--mu", "mu_s=1,mu_a=10 or 1,10 (default: the centre of the ranges)")
    command.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="a picture (.png, .pdf, .svg), or the problem with the chosen counts (.toml)",
    )


def _add_train(commands: Commands) -> None:
    command = _problem_command(commands, "train", "build a reduced model")
    command.add_argument(
        "-o", "--output", required=True, metavar="MODEL", help="the model file, .h5"
    )
    command.add_argument(
        "--resume",
        action="store_true",
        help="go on from the checkpoint or the model, if there is one",
    )
    command.add_argument(
        "--time-limit",
        type=duration,
        metavar="T",
        help="stop with a usable model within 90s, 45m or HH:MM:SS",
    )
    _add_teams(command)
    _add_no_estimate(command)


def _add_predict(commands: Commands) -> None:
    command = _model_command(commands, "predict", "solve a reduced model")
    _add_values(command, "--mu", "one point: mu_s=1,mu_a=10 or 1,10")
    command.add_argument("--samples", metavar="TABLE", help="many points: CSV, .npy or HDF5")
    command.add_argument(
        "--dimension", type=_COUNT, metavar="M", help="use only the first M basis functions"
    )
    command.add_argument("--gradients", action="store_true", help="add the outputs' derivatives")
    command.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="write a table (.csv, .h5) or the fields (.vtk, .vtr)",
    )
    command.add_argument(
        "--fields", metavar="FILE", help="write the scalar fluxes: .h5, .vtk or .vtr"
    )


def _check_predict_flags(arguments: Namespace) -> None:
    has_point = arguments.mu is not None
    has_table = arguments.samples is not None
    if has_point == has_table:
        raise InputError("predict needs either --mu or --samples (see 'rbrte predict --help')")


def _add_validate(commands: Commands) -> None:
    summary = "compare a model with full solves, at every dimension"
    command = _model_command(commands, "validate", summary)
    _add_count(command, "--count", "random test points (default: 20)", default=20)
    _add_seed(command)
    _add_teams(command)


def _add_uq(commands: Commands) -> None:
    command = _model_command(commands, "uq", "compute statistics and Sobol indices of the outputs")
    _add_count(
        command, "--count", "samples, rounded up to a power of 2 (default: 8192)", default=8192
    )
    _add_seed(command)
    command.add_argument(
        "--distribution",
        action="append",
        default=[],
        type=assignment,
        metavar="NAME=LAW",
        help="a SciPy distribution with its loc and scale, as in 'mu_a=norm(10, 0.5)' or "
        "'mu_a=uniform(LOW, WIDTH)' (default: uniform over the range)",
    )
    _add_picture(command)


def _add_calibrate(commands: Commands) -> None:
    command = _model_command(commands, "calibrate", "fit the parameters to measured outputs")
    command.add_argument(
        "--data", required=True, metavar="TABLE", help="columns output, value and optionally sigma"
    )
    _add_values(command, "--fix", "known parameters, as albedo=0.1")
    _add_count(command, "--starts", "of the optimiser (default: 8)", default=8)
    command.add_argument("--confirm", action="store_true", help="check the fit with one full solve")
    _add_picture(command)


def _add_plot(commands: Commands) -> None:
    command = _problem_command(
        commands,
        "plot",
        "draw a problem, a solution or a model",
        metavar="FILE",
        help="a problem, solution or model file, or an example's name",
    )
    command.add_argument(
        "-o",
        "--output",
        metavar="PICTURE",
        help=".png, .pdf or .svg (default: FILE's name with .png)",
    )


def _add_doctor(commands: Commands) -> None:
    summary = "check MPI, the launcher, PETSc, threads and the kernel cache"
    _plain_command(commands, "doctor", summary)


# The three kinds of command: on nothing, on a problem, and on a model.


def _plain_command(commands: Commands, name: str, summary: str) -> ArgumentParser:
    command = _new_command(commands, name, summary)
    _add_printing_flags(command)
    return command


def _problem_command(
    commands: Commands, name: str, summary: str, **problem_options: Any
) -> ArgumentParser:
    """A command that takes PROBLEM and --set. The options are argparse's, for PROBLEM."""
    command = _new_command(commands, name, summary)
    problem_options.setdefault("metavar", "PROBLEM")
    problem_options.setdefault("help", "a TOML file, or an example's name")
    command.add_argument("problem", **problem_options)
    command.add_argument(
        "--set",
        action="append",
        default=[],
        type=setting,
        metavar="KEY=VALUE",
        help="override a key of the problem, as in mesh.nx=35",
    )
    _add_printing_flags(command)
    return command


def _model_command(commands: Commands, name: str, summary: str) -> ArgumentParser:
    command = _new_command(commands, name, summary)
    command.add_argument("model", metavar="MODEL", help="a model file from 'rbrte train'")
    _add_printing_flags(command)
    return command


def _new_command(commands: Commands, name: str, summary: str) -> ArgumentParser:
    description = summary.capitalize() + "."
    return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)


# Flags that several commands share.


def _add_printing_flags(command: ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print the result as one JSON object")
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _add_values(command: ArgumentParser, flag: str, help: str) -> None:
    command.add_argument(
        flag, type=parameter_values, action=_StoreOnce, metavar="VALUES", help=help
    )


def _add_count(command: ArgumentParser, flag: str, help: str, default: int | None = None) -> None:
    command.add_argument(flag, type=_COUNT, default=default, metavar="N", help=help)


def _add_teams(command: ArgumentParser) -> None:
    _add_count(command, "--teams", "of ranks that solve at once (default: as many as pay)")


def _add_no_estimate(command: ArgumentParser) -> None:
    command.add_argument(
        "--no-estimate",
        dest="estimate",
        action="store_false",
        help="do not estimate the discretisation's error",
    )


def _add_seed(command: ArgumentParser) -> None:
    command.add_argument(
        "--seed", type=_SEED, default=0, metavar="S", help="of the sampling (default: 0)"
    )


def _add_picture(command: ArgumentParser) -> None:
    command.add_argument(
        "-o", "--plot", dest="output", metavar="PICTURE", help="draw the result: .png, .pdf or .svg"
    )


# Where argparse's own ways do not suit.


class _Parser(ArgumentParser):
    """Raises `InputError`, where argparse would print a message on every rank and exit."""

    def error(self, message: str) -> NoReturn:
        has_launcher_flag = re.match(r"unrecognized arguments:.* -np?\b", message)
        if has_launcher_flag:
            message += (
                "; the ranks go first, as in 'scripts/run -n 2 ...' or 'mpiexec -n 2 rbrte ...'"
            )
        raise InputError(f"{message} (see '{self.prog} --help')")


class _StoreOnce(Action):
    """Refuses `--mu a=1 --mu b=2`, of which argparse would quietly keep only the last."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"give {flag} once, with commas between the parameters of one point")
        setattr(namespace, self.dest, values)


def _attach_negative_values(words: list[str]) -> list[str]:
    """Turn `--mu -1,2` into `--mu=-1,2`, since argparse would take the value for a flag."""
    attached: list[str] = []
    for word in words:
        if attached and attached[-1] == "--mu" and word.startswith("-"):
            attached[-1] = f"--mu={word}"
        else:
            attached.append(word)
    return attached
