"""The example problems that come with the package."""

from pathlib import Path

from rbrte_mpi.errors import InputError, suggestion

_FOLDER = Path(__file__).parent / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    if name not in example_names():
        raise InputError(f"unknown example '{name}'; {suggestion(name, example_names())}")
    return _FOLDER / f"{name}.toml"
