"""The operators of the discrete transport equation, (streaming + collisions) f = load.

- `phase_space` says how an angular flux is laid out, scaled and shared between ranks.
- `streaming` and `reflection` give the first operator, and `medium` the second.
- `sweep` inverts streaming and the total cross section.
- `discrete_problem` builds all of these from a problem, at any parameter point.
- `outputs` turns outputs into `functionals`, which read a `tally` of the flux.
"""
