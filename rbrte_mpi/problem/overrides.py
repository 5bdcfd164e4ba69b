"""Change keys of a problem before it is checked, as `--set mesh.nx=35` does."""

import re
from typing import Any

from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.schema import table_at


def _position(entries: list[Any], step: str) -> int:
    """An entry of a list, by its index from 0 or by its name."""
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if step in names:
        return names.index(step)
    if step.isdecimal() and int(step) < len(entries):
        return int(step)
    known = [*filter(None, names), *map(str, range(len(entries)))]
    raise InputError(f"there is no entry '{step}'; {suggestion(step, map(str, known))}")


def override(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key such as `mesh.nx`, `region[1].source` or `region.shield.source` in place.

    A key displaces its alternatives, as `samples` does `points`. None removes the key.
    """
    *path, last = re.sub(r"\[([^]]*)\]", r".\1", key).split(".")
    node: Any = data
    if len(path) == 2 and path[0] == "parameters" and isinstance(data.get(path[0]), dict):
        stated = data[path[0]].get(path[1])  # A bare range, or a table with a scale.
        if isinstance(stated, list) and not last.isdecimal():
            data[path[0]][path[1]] = {"range": stated}
        elif isinstance(stated, dict) and last.isdecimal():
            path.append("range")
    for step in path:
        place: Any = _position(node, step) if isinstance(node, list) else step
        if isinstance(node, dict) and not isinstance(node.get(step), dict | list):
            node[step] = {}
        node = node[place]
        if not isinstance(node, dict | list):
            raise InputError(f"'{step}' is a single value, not a table")
    if isinstance(node, list):
        node[_position(node, last)] = value
        return
    for keys in table_at(tuple(path)).alternatives:
        for displaced in keys if last in keys and value is not None else ():
            node.pop(displaced, None)
    if last == "max_dimension":
        node.pop("max_dimension_stated", None)
    if value is None:
        node.pop(last, None)
    else:
        node[last] = value
