"""`python -m rbrte_mpi` runs the `rbrte` command."""

import sys

from rbrte_mpi.cli.main import main

sys.exit(main())
