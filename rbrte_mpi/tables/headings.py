"""Match a wanted name with the headings of a table, and read the unit that a heading carries.

An apostrophe in front of a heading is a spreadsheet's mark for text, which `csv_output` writes too.
"""

import re
from collections.abc import Sequence

# Every repeat is bounded, or a search in a very long line would take quadratic time.
_UNIT_AT_END = re.compile(
    r"""
    \s{0,9}
    (?P<unit>
        \[ [^]]{0,99} \]                        # sigma [W]
        | \( [^)]{0,99} \)                      # sigma (W)
        | (?: [_/] | \bin )? \s{0,9} %          # sigma %, sigma_%, sigma/% or sigma in %
        | [_ ] (?i: pct|percent|rel|relative )  # sigma_pct
    )$
    """,
    re.VERBOSE,
)
_PERCENT = re.compile(r"%|^pct$|per ?cent", re.IGNORECASE)


def unit_of(heading: str) -> str:
    """The unit at the end of a heading, or "" if none. Every spelling of percent becomes "%"."""
    match = _UNIT_AT_END.search(heading.strip("'"))
    if match is None:
        return ""
    unit = match["unit"].strip("[]()_ ")
    return "%" if _PERCENT.search(unit) else unit


def match_name(wanted: str, headings: Sequence[str]) -> list[int]:
    """The positions of the headings that match `wanted` most closely. Several are ambiguous.

    A looser comparison is tried only if the stricter ones match nothing. So "g" and "G" can be two
    columns, and yet "G" alone serves for "g".
    """
    for simplified in (_as_written, str.strip, _in_any_case, _without_unit):
        simple_wanted = simplified(wanted)
        positions = [
            position
            for position, heading in enumerate(headings)
            if simplified(heading) == simple_wanted
        ]
        if positions:
            return positions
    return []


def _as_written(heading: str) -> str:
    return heading


def _in_any_case(heading: str) -> str:
    return heading.removeprefix("'").strip().casefold()


def _without_unit(heading: str) -> str:
    """Turns "Mu-s [1/cm]" into "mu_s"."""
    name = _UNIT_AT_END.sub("", heading.strip("'"))
    return re.sub(r"[\s-]+", "_", name).casefold()
