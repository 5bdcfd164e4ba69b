"""Work that takes many solves or many predictions.

- `many_solves.py`: full solves at each row of a table. `batch.py`: the same for predictions.
- `validation.py`: a model's errors against full solves.
- `uncertainty.py`: the outputs' statistics, with `sampling.py` and `statistics.py`.
- `calibration.py`: parameters from measurements, with `fitting.py` and `fit_quality.py`.
- `demo.py`: training, prediction and validation in one go.
"""
