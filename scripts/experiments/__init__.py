"""The programs behind scripts/benchmark, scripts/scaling and scripts/reproduce."""

from rbrte_mpi.parallel.threads import default_to_one_thread

default_to_one_thread()
