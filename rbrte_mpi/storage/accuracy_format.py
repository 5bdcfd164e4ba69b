"""What a model knows of its discretisation's error, and that part of its file."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbrte_mpi.discretization.error_estimate import ErrorSurvey
from rbrte_mpi.discretization.error_warnings import NOTABLE_ERROR
from rbrte_mpi.problem.accuracy import Demand
from rbrte_mpi.storage.sealed import Tree, members


@dataclass(frozen=True)
class AccuracyRecord:
    """The estimates over a model's ranges, with what was asked of each output that has one."""

    survey: ErrorSurvey
    demands: list[Demand]
    shortfall: str | None = None  # Why an accuracy was out of reach, if it was.

    @cached_property
    def is_met_everywhere(self) -> bool:
        """Whether no point can need a warning, which saves a prediction the time to look."""
        shares = np.array([demand.accuracy or NOTABLE_ERROR for demand in self.demands])
        is_small = self.survey.relative_errors() <= shares
        return bool(is_small.all() and self.survey.keeps_its_sign.all())


def accuracy_tree(record: AccuracyRecord) -> Tree:
    return {
        **members(record.survey),
        "demands": json.dumps([demand._asdict() for demand in record.demands], indent=1),
        "@shortfall": record.shortfall or "",
    }


def accuracy_from(tree: Tree) -> AccuracyRecord:
    survey = ErrorSurvey(tree["points"], tree["values"], tree["parts"], tree["floors"])
    demands = [Demand(**keys) for keys in json.loads(tree["demands"])]
    return AccuracyRecord(survey, demands, tree["@shortfall"] or None)
