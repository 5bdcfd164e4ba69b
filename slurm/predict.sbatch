#!/usr/bin/env bash
# Predicts every row of a table, with the rows shared among the tasks.
#SBATCH --job-name=rbrte-predict
#SBATCH --time=00:20:00

# Slurm runs a copy of this file, so look for job.sh. RBRTE_SLURM can name its folder.
own=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=//p' | head -n 1)
own=$(dirname "${own%%.sbatch*}")
for folder in "${RBRTE_SLURM:-}" "$own" "$SLURM_SUBMIT_DIR"/{"${own#"$PWD"}",slurm} \
    "${RBRTE_VENV:-${VIRTUAL_ENV:-}}/slurm" "${XDG_STATE_HOME:-$HOME/.local/state}/rbrte_mpi/slurm"; do
    [ -f "$folder/job.sh" ] && [ -f "$folder/../scripts/environment.sh" ] && break
done || { echo "error: set RBRTE_SLURM to the folder slurm/ of rbrte-mpi" >&2 && exit 2; }
source "$folder/job.sh"
need_arguments $# 3 "slurm/predict.sbatch MODEL TABLE OUTPUT [--gradients ...]"

"${launch[@]}" rbrte predict "$1" --samples "$2" -o "$3" "${@:4}"
