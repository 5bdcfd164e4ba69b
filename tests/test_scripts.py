"""The programs of scripts/experiments, at small sizes. Nothing here judges a time."""

import csv
import sys
from pathlib import Path

import pytest

from support.commands import ROOT, run, settings


def script(name, *arguments, status=0):
    return run([str(ROOT / "scripts" / name), *arguments], status, env={"RBRTE_VENV": sys.prefix})


def rows(path):
    with open(path) as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
def test_one_experiment_of_the_paper():
    script("reproduce", "--quick", "-n", "1", "-o", "out", "homogeneous")
    found = rows("out/homogeneous.csv")
    assert [row["method"] for row in found] == ["G-L1", "G-Res", "PG-L1", "PG-Res"]
    assert all(float(row["largest_l2/residual"]) <= 1 / 5 for row in found)
    assert len(list(Path("out").glob("*.png"))) == 3


@pytest.mark.slow
def test_a_weak_scaling_study():
    options = "--weak", "--only", "solve", "--repeats", "1", *settings({"angles.azimuthal": 4})
    script("scaling", "run", "shielding", "--ranks", "1,2", "-o", "out", *options)
    one, two = rows("out/scaling.csv")
    ratio = float(one["seconds"]) / float(two["seconds"])
    assert (two["ranks"], float(two["efficiency"])) == ("2", pytest.approx(ratio))
    assert Path("out/scaling.png").exists()


def test_collecting_an_empty_folder():
    assert "there are no runs" in script("scaling", "collect", ".", status=2).stderr
