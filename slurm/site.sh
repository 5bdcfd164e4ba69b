# Your site's settings, for all batch scripts in this folder. Variables that are set when you
# submit take precedence. Give the account and the partition to sbatch, or in SBATCH_ACCOUNT and
# SBATCH_PARTITION.

# Load the modules that the environment was built with, for example:
#   module load python openmpi petsc

# The Python environment. The default is the one that scripts/run sets up; do that on a login node.
#   RBRTE_VENV=$HOME/venvs/rbrte

# "mpiexec", or srun with the plugin that `rbrte doctor` names: "srun --mpi=pmix", "srun --mpi=pmi2".
: "${RBRTE_LAUNCHER:=mpiexec}"

# Training stops this many seconds before the job's time limit, which must cover writing the model.
: "${RBRTE_MARGIN:=60}"

# How often an unfinished training puts itself back in the queue.
: "${RBRTE_MAX_REQUEUES:=20}"

# Compiled kernels go to ~/.cache unless you name another folder that all nodes share:
#   export RBRTE_CACHE_DIR=$SCRATCH/rbrte-cache
