"""The example problems that come with the package: the TOML files in `examples/`."""

from pathlib import Path

from rbrte_mpi.errors import InputError, suggestion

_FOLDER = Path(__file__).parent / "examples"


def example_names() -> list[str]:
    """The names that stand for a problem file wherever one is asked for, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    """The file of the example with this name."""
    names = example_names()
    if name not in names:
        raise InputError(f"unknown example '{name}'; {suggestion(name, names)}")
    return _FOLDER / f"{name}.toml"
