"""The `rbrte` command: parse arguments, call the API, print."""
