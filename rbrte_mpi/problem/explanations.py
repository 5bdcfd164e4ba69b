"""Put the faults that the TOML reader and pydantic find into a user's words, with a remedy."""

import re
from collections.abc import Mapping
from typing import Any

import pydantic

from rbrte_mpi.errors import suggestion
from rbrte_mpi.problem.schema import ProblemFile, table_at

# Patterns of a line that is not valid TOML, and their remedies. The first that matches is given.
_TOML_SLIPS = {
    # A word processor has curled the quotes.
    r"[“”‘’]": 'use straight quotes (")',
    # [region] and [[region]] are mixed, or the first is repeated.
    r"^\[+(region|output)\]": "each region and output starts with two brackets, as in [[region]]",
    # scattering = 0,1
    r"=\s*\d+,\d": "use a decimal point, and brackets around a list",
    # scattering = 2 * mu
    r"^\w+\s*=[^\"'\[{]*[a-zA-Z*/(]": 'put an expression or a word in quotes, as in "2 * mu"',
}

# Keys that users of other programs give a region. No rule of spelling would find ours from them.
_FOREIGN_REGION_KEYS = {
    **dict.fromkeys(("mu_a", "mua", "sigma_a"), "write absorption"),
    **dict.fromkeys(("mu_s", "mus", "sigma_s"), "write scattering"),
    **dict.fromkeys(("g", "anisotropy", "asymmetry"), "write phase = { henyey_greenstein = ... }"),
    **dict.fromkeys(("n", "refractive_index"), "all regions share one index, given in [boundary]"),
    **dict.fromkeys(("albedo", "ssa", "omega"), "write total, and scattering = albedo * total"),
}

_LONGEST_QUOTE = 80  # Characters of a line. A list of moments may have thousands.
_UNKNOWN_KEY = "extra_forbidden"  # As pydantic calls it.

# The keys and list indices that lead to a value, such as ("region", 0, "total").
KeyPath = tuple[Any, ...]


def explain_toml_error(text: str, error: Exception) -> str:
    """The reader's own message, the line at fault, and the remedy if it is a common slip."""
    message = f"not valid TOML: {error}"
    place = re.search(r"at line (\d+)", str(error))
    if place is None:
        return message
    line = text.split("\n")[int(place[1]) - 1].strip()
    message += f": {line[:_LONGEST_QUOTE]!r}"
    for pattern, remedy in _TOML_SLIPS.items():
        if re.search(pattern, line):
            return f"{message}; {remedy}"
    return message


def explain_schema_error(error: pydantic.ValidationError, data: dict[str, Any]) -> str:
    """One of the faults that the schema found in `data`, as "key: cause"."""
    faults = error.errors()
    # A misspelt key also shows as a missing one, and the spelling is the cause.
    unknown_keys = [fault for fault in faults if fault["type"] == _UNKNOWN_KEY]
    fault = unknown_keys[0] if unknown_keys else faults[0]
    return _explain_fault(fault, _dotted_key(fault["loc"], data))


def _dotted_key(path: KeyPath, data: Any) -> str:
    """A path as the user would write it, such as "region[0].total".

    The schema takes a single value for a list of one. That value gets no index, as the user wrote
    no list.
    """
    key = ""
    for step in path:
        if isinstance(step, str):
            key += f".{step}"
            data = data.get(step) if isinstance(data, dict) else None
        elif isinstance(data, list):
            key += f"[{step}]"
            data = data[step]
    return key[1:]


def _explain_fault(fault: Mapping[str, Any], key: str) -> str:
    """The message for one entry of pydantic's `errors()`. The first case that fits is taken."""
    path = fault["loc"]
    kind = fault["type"]
    if kind == _UNKNOWN_KEY:
        return f"{key}: {_explain_unknown_key(path)}"
    if kind == "float_parsing":
        return f"{key}: must be a plain number, but is {fault['input']!r:.60}"
    if kind == "missing":
        return f"{key}: this key is required"
    if kind == "value_error":  # One of the schema's own validators has worded it.
        return f"{key}: {fault['ctx']['error']}"
    if kind == "list_type" and path[-1] in ("region", "output"):
        return f"{key}: write [[{path[-1]}]], with two brackets"
    if path[0] == "library":  # It has two forms, and pydantic would name only one.
        return "library: expected a path, or a table of names and paths"
    if kind == "model_type":
        return f"{key}: expected a table of keys"
    if path[0] == "parameters" and path[2:] == ("range",):
        return f"{key.removesuffix('.range')}: expected a range [low, high]"
    rule = fault["msg"].replace("Input should", "should")
    return f"{key}: {rule}, but is {fault['input']!r:.60}"


def _explain_unknown_key(path: KeyPath) -> str:
    """What the user may have meant by the last key of a path."""
    name = path[-1]
    # In TOML, every key after a [table] belongs to that table.
    if len(path) > 1 and name in ProblemFile.model_fields:
        return "unknown key here; move it to the top of the file, above every [table]"
    if path[0] == "region" and name in _FOREIGN_REGION_KEYS:
        return f"unknown key; {_FOREIGN_REGION_KEYS[name]}"
    return f"unknown key; {suggestion(name, table_at(path[:-1]).model_fields)}"
