"""Many-query work on a model: validation, uncertainty and calibration."""
