"""An infinite medium, whose flux solves a small linear system over the groups."""

import numpy as np

from support.problems import slab

MIRRORS = {"left": "reflecting", "right": "reflecting"}


def infinite_medium(region, groups=2, **tables):
    """A unit slab between mirrors with a unit source in group 1, and its absorption as `abs`."""
    output = [{"name": "abs", "kind": "absorption"}]
    defaults = {"groups": groups, "boundary": MIRRORS, "output": output}
    return slab({"source": {1: 1}} | region, cells=2, **(defaults | tables))


def exact_flux(total, gains):
    """`gains` is the [from][to] matrix of scattering and fission together."""
    return np.linalg.solve(np.diag(total) - np.transpose(gains), np.eye(len(total))[0])
