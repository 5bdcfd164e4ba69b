"""Change keys of a problem before it is checked, as `--set mesh.nx=35` does.

The problem is still plain dicts and lists here, and may be wrong in any way. So nothing is assumed
of it, and a key that does not exist is simply set, for the schema to refuse with a suggestion.
"""

import re
from typing import Any

from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.schema import table_at


def override(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key such as `mesh.nx`, `region[1].source` or `region.shield.source` in place.

    A key displaces its alternatives, as `samples` does `points`. None removes the key.
    """
    dotted = re.sub(r"\[([^]]*)\]", r".\1", key)  # region[1] becomes region.1.
    *path, last = dotted.split(".")
    if len(path) == 2 and path[0] == "parameters":
        path = _path_into_parameter(data, path[1], last)

    container = _container_at(data, path)
    if isinstance(container, list):
        container[_index_of(container, last)] = value
        return

    if value is None:
        container.pop(last, None)
    else:
        _remove_alternatives(container, path, last)
        container[last] = value
    if last == "max_dimension":
        # A stored problem records whether this was given. The schema works that out anew.
        container.pop("max_dimension_stated", None)


def _path_into_parameter(data: dict[str, Any], name: str, last: str) -> list[str]:
    """The path to what holds `last`, whether a parameter is a bare range or a table.

    So `parameters.a.scale` works on `a = [1, 9]`, which is made a table for it, and
    `parameters.a.0` works on `a = { range = [1, 9] }`.
    """
    path = ["parameters", name]
    parameters = data.get("parameters")
    if not isinstance(parameters, dict):
        return path
    stated = parameters.get(name)
    if isinstance(stated, list) and not last.isdecimal():
        parameters[name] = {"range": stated}
    elif isinstance(stated, dict) and last.isdecimal():
        path.append("range")
    return path


def _container_at(data: dict[str, Any], path: list[str]) -> dict[str, Any] | list[Any]:
    """The table or list at the end of a path.

    Where a table lacks the next key, or has a single value such as "vacuum" there, an empty table
    is put in.
    """
    container: Any = data
    for step in path:
        if isinstance(container, list):
            container = container[_index_of(container, step)]
            if not isinstance(container, dict | list):
                raise InputError(f"'{step}' is a single value, not a table")
        else:
            if not isinstance(container.get(step), dict | list):
                container[step] = {}
            container = container[step]
    return container


def _index_of(entries: list[Any], step: str) -> int:
    """The index of the list's entry that `step` gives by its name, or by its index from 0."""
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if step in names:
        return names.index(step)
    if step.isdecimal() and int(step) < len(entries):
        return int(step)
    known = [str(name) for name in names if name]
    known += [str(index) for index in range(len(entries))]
    raise InputError(f"there is no entry '{step}'; {suggestion(step, known)}")


def _remove_alternatives(table: dict[str, Any], path: list[str], key: str) -> None:
    """Remove the keys that say the same thing in another way, unless all are stated on purpose."""
    kind = table_at(tuple(path))
    for alternatives in kind.alternatives:
        states_all = alternatives in kind.compatible and all(x in table for x in alternatives)
        if key in alternatives and not states_all:
            for displaced in alternatives:
                table.pop(displaced, None)
