"""The parameter points from which statistics and Sobol indices are estimated.

There are two independent sets of points, A and B, and for each of the d parameters a *mixed* set:
A with that parameter's column taken from B. A and B are the two halves of one scrambled Sobol
sequence in 2d dimensions. Each fraction u in (0, 1) becomes a parameter's value through the
quantile function (the inverse CDF) of its distribution.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.stats

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, suggestion
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.parameters import ParameterBox

# The precision of a float. With SciPy's 30 bits a large sample might hold a fraction of exactly 0,
# whose quantile is infinite for an unbounded distribution.
_SOBOL_BITS = 52


def independent_sets(
    box: ParameterBox, distributions: Mapping[str, Any], exponent: int, seed: int
) -> Floats:
    """The sets A and B, (2, 2**exponent, d).

    A parameter that `distributions` does not name is uniform on its range's scale.
    """
    sequence = scipy.stats.qmc.Sobol(2 * len(box), bits=_SOBOL_BITS, rng=seed)
    side_by_side = sequence.random_base2(exponent).reshape(-1, 2, len(box))
    fractions = side_by_side.transpose(1, 0, 2)
    points = box.from_unit(fractions)
    for name, distribution in distributions.items():
        if name not in box.names:
            raise InputError(f"unknown parameter '{name}'; {suggestion(name, box.names)}")
        column = box.names.index(name)
        with blaming(f"the distribution of {name}"):
            quantile_function = _quantile_function(distribution)
            points[..., column] = quantile_function(fractions[..., column])
            if not np.isfinite(points).all():  # SciPy answers bad arguments with NaN.
                raise InputError("its arguments are not valid")
    return points


def with_mixed_sets(set_a: Floats, set_b: Floats) -> Floats:
    """All points, ((d + 2) count, d): A, then B, and then each parameter's mixed set."""
    columns = np.arange(set_a.shape[1])
    mixed_sets = [np.where(columns == column, set_b, set_a) for column in columns]
    return np.vstack([set_a, set_b, *mixed_sets])


def _quantile_function(distribution: Any) -> Callable[[Floats], Any]:
    """That of a SciPy distribution or of its text. A number, or its text, fixes the parameter."""
    try:
        fixed_value = float(distribution)
    except (TypeError, ValueError):
        pass
    else:
        return lambda _fractions: fixed_value

    if isinstance(distribution, str):
        distribution = _parse_distribution(distribution)
    # SciPy's frozen distributions call it `ppf`, and classes such as `scipy.stats.Normal` `icdf`.
    function = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if function is None:
        raise InputError("expected a frozen SciPy distribution, its text, or a number")
    return function


def _parse_distribution(text: str) -> Any:
    """The frozen distribution for text such as "norm(1, scale=pi/8)".

    The name is looked up among SciPy's continuous distributions, and the arguments go through the
    problem files' expression parser. So nothing in the text is run as Python.
    """
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if call is None:
        raise InputError(f"expected a SciPy distribution such as norm(1, 0.1), but got '{text}'")
    name, argument_list = call.groups()
    family = _distribution_family(name)

    positional = []
    keywords = {}
    for argument in argument_list.split(","):
        if not argument.strip():
            continue
        keyword, _, expression = argument.rpartition("=")
        value = parse(expression, ()).value
        if keyword.strip():
            keywords[keyword.strip()] = value
        else:
            positional.append(value)
    try:
        return family(*positional, **keywords)
    except TypeError as error:
        shapes = f"{family.shapes}, " if family.shapes else ""
        raise InputError(f"the arguments are {name}({shapes}loc, scale)") from error


def _distribution_family(name: str) -> Any:
    families = {
        known_name: member
        for known_name, member in vars(scipy.stats).items()
        if isinstance(member, scipy.stats.rv_continuous)
    }
    if name not in families:
        raise InputError(f"SciPy has no distribution '{name}'; {suggestion(name, families)}")
    return families[name]
