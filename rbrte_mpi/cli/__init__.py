"""The `rbrte` command: parse the arguments, call the API, and print the result.

`main.py` runs one command on all ranks. What to change, and where:

- A flag: the command's function in `arguments.py`, and its use in `commands.py`. If its value
  needs converting, the converter goes in `argument_values.py`.
- A JSON key: the dictionary that the command's function in `commands.py` hands to `Report.of`.
  Most commands pass on what the API returns, so the key is added there.
- A line of text: the command's function in `reports.py`, or `row_reports.py` for tables of points.
- A command: a function in each of `arguments.py`, `commands.py` and `reports.py`, a call in
  `arguments.build_parser`, and an entry in `commands.COMMANDS`.

docs/commands.md lists every command and flag, and a test holds it to that.
"""
