"""Strong- and weak-scaling studies of a solve and of training."""

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

import rbrte_mpi as rb
from rbrte_mpi.cli.argument_values import setting
from rbrte_mpi.cli.layout import records_table
from rbrte_mpi.files.atomic import replacing
from rbrte_mpi.pictures.figures import panels

from experiments import measurements
from experiments.cost_model import print_projection
from experiments.processes import isolated, launch_command
from experiments.records import write_records

Run = dict[str, Any]  # What `rbrte solve --json` or `train --json` prints, or a row made of it.

_PRINTED_COLUMNS = ("study", "task", "ranks", "seconds", "speed_up", "efficiency")


def _rank_counts(text: str) -> list[int]:
    counts = [int(word) for word in text.split(",")]
    if min(counts) < 1:
        raise ValueError(text)
    return counts


def _measure(arguments: argparse.Namespace, task: str, ranks: int) -> Run:
    """Run `rbrte solve` or `rbrte train` on these ranks several times, and give the fastest run.

    A weak study multiplies the directions by the ranks, so that each rank's share stays the same.
    """
    settings = list(arguments.set)
    if arguments.team_size:
        settings.insert(
            0, f"training.batch={arguments.batch}"
        )  # First, so that --set overrides it.
    loaded = rb.load_problem(arguments.problem, dict(map(setting, settings)))
    problem = loaded.to_dict()
    if loaded.needs_choice:  # Only the solves are timed, so every run gets the centre's counts.
        tables = isolated(measurements.discretization, problem)
        problem |= tables
        settings += ["accuracy=", *(f"output.{name}.accuracy=" for name in loaded.output_names)]
        for table, keys in tables.items():
            settings += [f"{table}.{key}={json.dumps(value)}" for key, value in keys.items()]
    if arguments.weak:
        key = "azimuthal" if "azimuthal" in problem["angles"] else "polar"
        settings.append(f"angles.{key}={ranks * problem['angles'][key]}")
    command = [*launch_command(ranks), sys.executable, "-m", "rbrte_mpi", task, arguments.problem]
    command += ["--json", "--quiet", "--no-estimate", *(f"--set={text}" for text in settings)]
    with tempfile.TemporaryDirectory(dir=arguments.output) as folder:  # All nodes can see it.
        if task == "train":
            command += ["-o", f"{folder}/model.h5"]
        if arguments.team_size and task == "train":
            command += ["--teams", str(max(ranks // arguments.team_size, 1))]
        runs = [
            json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            for _ in range(arguments.repeats)
        ]
    best = min(runs, key=lambda run: run["seconds"]["total"])
    study = "weak" if arguments.weak else "strong"
    if arguments.team_size:
        study += f"-in-teams-of-{arguments.team_size}"
    return best | {"study": study, "problem": problem}


def run_study(arguments: argparse.Namespace) -> None:
    """Measure each task on each rank count, keep each run as a JSON file, and collect them."""
    arguments.output.mkdir(parents=True, exist_ok=True)
    tasks = [arguments.only] if arguments.only else ["solve", "train"]
    for task in tasks:
        for ranks in arguments.ranks:
            run = _measure(arguments, task, ranks)
            with replacing(arguments.output / f"{run['study']}-{task}-{ranks}.json") as partial:
                partial.write_text(json.dumps(run))
            print(f"{task} on {ranks} rank(s): {run['seconds']['total']:.3g} s", file=sys.stderr)
    collect(arguments.output)


def _series(run: Run) -> tuple[str, str]:
    """The study and the task of a run. Runs that share both are compared with each other."""
    return run.get("study", "strong"), "train" if "history" in run else "solve"


def _read_runs(folder: Path) -> list[Run]:
    """The folder's runs, sorted by series, then by ranks, and then with the fastest first."""
    runs = []
    for path in folder.glob("*.json"):
        try:
            run = json.loads(path.read_text())
            runs.append(run | {"order": (_series(run), run["ranks"], run["seconds"]["total"])})
        except (ValueError, KeyError, TypeError) as error:
            raise rb.InputError(f"{path}: this is not the JSON of a solve or a training") from error
    if not runs:
        raise rb.InputError(f"{folder}: there are no runs (*.json) in it")
    return sorted(runs, key=lambda run: run["order"])


def _rows(runs: list[Run]) -> list[Run]:
    """One series. The speed-up is against the fewest ranks; a weak one counts the added work."""
    first = runs[0]
    study, task = _series(first)
    if any(run.get("problem") != first.get("problem") for run in runs):
        raise rb.InputError(f"the {study} {task} runs are of different problems; use two folders")
    rows = []
    for ranks, repeats in groupby(runs, lambda run: run["ranks"]):
        fastest = next(repeats)
        phases = dict(fastest["seconds"])
        seconds = phases.pop("total")
        rank_ratio = ranks / first["ranks"]
        speed_up = first["seconds"]["total"] / seconds
        if study.startswith("weak"):
            speed_up *= rank_ratio
        row = {"study": study, "task": task, "ranks": ranks, "seconds": seconds}
        row |= {"speed_up": speed_up, "efficiency": speed_up / rank_ratio}
        rows.append(row | {f"{name}_seconds": value for name, value in phases.items()})
    return rows


def _draw(axes: list[Any], rows: list[Run]) -> None:
    """Draw one series on three panels: speed-up, efficiency, and the time of each phase."""
    speed, efficiency, phases = axes
    ranks = np.array([row["ranks"] for row in rows])
    speed.loglog(ranks, [row["speed_up"] for row in rows], "o-", label="measured")
    speed.loglog(ranks, ranks / ranks[0], "k:", label="ideal")
    speed.set(ylabel="speed-up", title=f"{rows[0]['task']}, {rows[0]['study']} scaling")
    efficiency.semilogx(ranks, [row["efficiency"] for row in rows], "o-")
    efficiency.set(ylabel="efficiency", ylim=(0, 1.2))
    time_keys = [key for key in rows[0] if key.endswith("seconds")]
    for key in time_keys:
        times = [row[key] for row in rows]
        if any(times):
            label = key.removesuffix("seconds").replace("_", " ").strip() or "total"
            phases.loglog(ranks, [time or np.nan for time in times], "o-", label=label)
    phases.set(ylabel="seconds")
    for panel in axes:
        panel.set_xticks(ranks, map(str, ranks))
        panel.set_xticks([], minor=True)
        panel.set_xlabel("ranks")
        panel.grid(alpha=0.3)
    speed.set_yticks(ranks / ranks[0], [f"{x:g}" for x in ranks / ranks[0]])
    speed.set_yticks([], minor=True)
    speed.legend(fontsize="small")
    phases.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def collect(folder: Path) -> None:
    """Write scaling.csv and scaling.png from all runs in the folder, and print a summary."""
    series = [_rows(list(runs)) for _, runs in groupby(_read_runs(folder), _series)]
    rows = [row for part in series for row in part]
    write_records(folder / "scaling.csv", rows)
    with panels(folder / "scaling.png", 3 * len(series), "Scaling") as axes:
        for index, part in enumerate(series):
            _draw(axes[3 * index : 3 * index + 3], part)
    print(records_table([{key: row[key] for key in _PRINTED_COLUMNS} for row in rows], 3))
    print(f"wrote {folder / 'scaling.csv'} and {folder / 'scaling.png'}")


def _parser() -> argparse.ArgumentParser:
    """The grammar. Each subcommand sets `action`, the function that takes its arguments."""
    parser = argparse.ArgumentParser("scripts/scaling", description=__doc__)
    commands = parser.add_subparsers(required=True)

    run = commands.add_parser("run", help="measure some rank counts, then collect the folder")
    run.set_defaults(action=run_study)
    run.add_argument("problem", nargs="?", default="lattice", metavar="PROBLEM")
    run.add_argument("--ranks", type=_rank_counts, default=[1, 2], help="such as 1,2,4,8")
    run.add_argument("--weak", action="store_true", help="multiply the directions by the ranks")
    run.add_argument("--team-size", type=int, metavar="K", help="train in teams of so many ranks")
    run.add_argument("--batch", type=int, default=8, help="with --team-size (default: 8)")
    run.add_argument("--only", choices=["solve", "train"])
    run.add_argument("--repeats", type=int, default=3, help="the best counts (default: 3)")
    run.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    run.add_argument("-o", "--output", type=Path, default=Path("rbrte-scaling"), metavar="FOLDER")

    gather = commands.add_parser("collect", help="make the CSV and the plot from a folder of runs")
    gather.set_defaults(action=lambda arguments: collect(arguments.folder))
    gather.add_argument("folder", type=Path, help="also takes what solve and train --json print")

    project = commands.add_parser("project", help="fit the cost model, and project to 1,024 ranks")
    project.set_defaults(action=lambda given: print_projection(given.latency, given.bandwidth))
    project.add_argument("--latency", type=float, default=2e-6, help="of the network, in seconds")
    project.add_argument("--bandwidth", type=float, default=2e9, help="per rank, in bytes/second")
    return parser


def main() -> int:
    parser = _parser()
    arguments = parser.parse_args()
    try:
        arguments.action(arguments)
    except (rb.RbrteError, argparse.ArgumentTypeError) as error:
        parser.exit(2, f"error: {error}\n")
    except subprocess.CalledProcessError as error:  # It has given its own message.
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main())
