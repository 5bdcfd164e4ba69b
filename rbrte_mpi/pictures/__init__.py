"""Pictures of problems, solutions, models and studies, drawn with Matplotlib into files.

Nothing here is collective, and nothing needs a display. Importing Matplotlib is slow, so a plain
solve must not import this package.

`figures` and `fields` hold what the pictures share. In all of it a *panel* is one of Matplotlib's
`Axes`, so that an *axis* is always one of the domain's.
"""
