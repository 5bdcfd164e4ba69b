"""Read users' tables in the forms that they have, and write tables as CSV.

Whatever has names is read by its names, and whatever could be read in two ways is refused.

- `points` and `measurements` are the ways in, from a file or from an object in memory.
- `reading` opens a file as a `Table`, which is a `TextTable` or an `ArrayTable`.
- `text_cells` and `text_layout` cut text into cells and find its header.
- `headings` matches the names of columns, and reads their units.
- `csv_output` writes.
"""
