"""The code blocks of the README and the docs run, in order, each page in a folder of its own."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from rbrte_mpi.cli.arguments import build_parser
from rbrte_mpi.problem.schema import TABLES

from support.commands import ROOT, launcher, python, run, settings
from support.problems import COARSE, size_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(.*)\n+```(\w+)\n((?s:.*?))```")
# The tests cannot run themselves, and the demo at its full size would take a minute.
REPLACEMENTS = {
    "scripts/test ": "test -x scripts/test ",
    " demo ": f" demo {shlex.join(settings(size_settings(COARSE['lattice'])))} ",
}


def blocks(page):
    return [b for b in BLOCK.findall(page.read_text()) if not b[0].startswith("<!-- not run")]


def with_cost(page):
    """The worked examples train at their full size."""
    is_slow = page.stem in ("accuracy", "atmosphere", "dose", "optical", "shielding")
    return pytest.param(page, marks=[pytest.mark.slow] * is_slow, id=page.name)


@pytest.mark.parametrize("page", [with_cost(page) for page in PAGES if blocks(page)])
def test_the_code_runs(page):
    Path("scripts").symlink_to(ROOT / "scripts")
    for lead, language, code in blocks(page):
        if language == "python":
            run(python("-c", code))
        elif language == "sh":
            for old, new in (REPLACEMENTS | {"mpiexec ": f"{launcher()} "}).items():
                code = code.replace(old, new)
            run(["bash", "-euc", code], timeout=900, env={"RBRTE_VENV": sys.prefix})
        else:
            Path(re.search(r"`(\S+)`:$", lead)[1]).write_text(code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            # As Markdown hosts make anchors: without punctuation, and with hyphens for spaces.
            words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [text.replace(" ", "-") for text in words]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_modules_that_a_page_names_exist(page):
    for path in re.findall(r"`([\w/]+/\w+\.py)`", page.read_text()):
        assert (ROOT / path).exists() or (ROOT / "rbrte_mpi" / path).exists(), path


def test_every_page_key_and_flag_is_listed():
    readme, keys, commands = (
        (ROOT / name).read_text()
        for name in ("README.md", "docs/problem-file.md", "docs/commands.md")
    )
    assert all(f"docs/{page.name}" in readme for page in PAGES[1:])
    for key in {key for table in TABLES.values() for key in table.model_fields}:
        assert re.search(rf"[` \"]{key}[` \"]", keys), key
    for command in build_parser()._subparsers._group_actions[0].choices.values():
        for action in command._actions:
            flags = action.option_strings
            assert not flags or any(flag in commands for flag in flags), flags
