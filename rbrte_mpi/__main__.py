import sys

from rbrte_mpi.cli.main import main

sys.exit(main())
