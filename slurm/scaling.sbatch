#!/usr/bin/env bash
# One point of a strong-scaling study. Submit it once for each rank count, then collect:
#   for n in 1 2 4 8; do sbatch --ntasks=$n slurm/scaling.sbatch study lattice; done
#   scripts/scaling collect study
# With --team-size K after the problem, the training runs in teams of K ranks.
#SBATCH --job-name=rbrte-scaling
#SBATCH --time=00:30:00
#SBATCH --exclusive

# Slurm runs a copy of this file, so look for job.sh. RBRTE_SLURM can name its folder.
own=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=//p' | head -n 1)
own=$(dirname "${own%%.sbatch*}")
for folder in "${RBRTE_SLURM:-}" "$own" "$SLURM_SUBMIT_DIR"/{"${own#"$PWD"}",slurm} \
    "${RBRTE_VENV:-${VIRTUAL_ENV:-}}/slurm" "${XDG_STATE_HOME:-$HOME/.local/state}/rbrte_mpi/slurm"; do
    [ -f "$folder/job.sh" ] && [ -f "$folder/../scripts/environment.sh" ] && break
done || { echo "error: set RBRTE_SLURM to the folder slurm/ of rbrte-mpi" >&2 && exit 2; }
source "$folder/job.sh"
need_arguments $# 2 "slurm/scaling.sbatch FOLDER PROBLEM [--team-size K] [--set KEY=VALUE ...]"

experiment scaling run "$2" --ranks "$tasks" -o "$1" "${@:3}"
