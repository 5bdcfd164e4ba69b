"""Why a training ended."""

from enum import StrEnum


class StopReason(StrEnum):
    """The values are those of `stopped_by`, in model files and in `train --json`."""

    SPECTRAL_RATIO = "spectral_ratio"
    MAX_DIMENSION = "max_dimension"
    TOLERANCE = "tolerance"
    OUTPUT_TOLERANCE = "output_tolerance"
    TRAINING_SET = "training_set"
    DEPENDENT_SNAPSHOT = "dependent_snapshot"
    NON_FINITE_INDICATOR = "non_finite_indicator"
    TIME_LIMIT = "time_limit"
    SIGNAL = "signal"

    @property
    def is_early(self) -> bool:
        """Whether the training was cut short, so that resuming it would do more."""
        return self in (StopReason.TIME_LIMIT, StopReason.SIGNAL)

    @property
    def explanation(self) -> str:
        """A clause that can follow "training stopped because"."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    StopReason.SPECTRAL_RATIO: "the spectral ratio reached its tolerance",
    StopReason.MAX_DIMENSION: "the basis reached training.max_dimension",
    StopReason.TOLERANCE: "the error bound reached training.tolerance",
    StopReason.OUTPUT_TOLERANCE: "every output reached its tolerance",
    StopReason.TRAINING_SET: "every training point has been used",
    StopReason.DEPENDENT_SNAPSHOT: "new solutions add nothing but round-off to the basis",
    StopReason.NON_FINITE_INDICATOR: "a reduced system is singular, so its indicator is not finite",
    StopReason.TIME_LIMIT: "the time limit was near",
    StopReason.SIGNAL: "it was asked to stop",
}
