#!/usr/bin/env bash
# Solves every row of a table in full, in teams. Submitted again, it keeps the finished rows.
#SBATCH --job-name=rbrte-solve
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Slurm runs a copy of this file, so look for job.sh. RBRTE_SLURM can name its folder.
own=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=//p' | head -n 1)
own=$(dirname "${own%%.sbatch*}")
for folder in "${RBRTE_SLURM:-}" "$own" "$SLURM_SUBMIT_DIR"/{"${own#"$PWD"}",slurm} \
    "${RBRTE_VENV:-${VIRTUAL_ENV:-}}/slurm" "${XDG_STATE_HOME:-$HOME/.local/state}/rbrte_mpi/slurm"; do
    [ -f "$folder/job.sh" ] && [ -f "$folder/../scripts/environment.sh" ] && break
done || { echo "error: set RBRTE_SLURM to the folder slurm/ of rbrte-mpi" >&2 && exit 2; }
source "$folder/job.sh"
need_arguments $# 3 "slurm/solve.sbatch PROBLEM TABLE OUTPUT [--teams N ...]"

"${launch[@]}" rbrte solve "$1" --samples "$2" -o "$3" --resume "${@:4}"
