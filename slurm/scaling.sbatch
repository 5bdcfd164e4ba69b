#!/usr/bin/env bash
# One point of a strong-scaling study. Submit it once for each rank count, then collect:
#   for n in 1 2 4 8; do sbatch --ntasks=$n slurm/scaling.sbatch study lattice; done
#   scripts/scaling collect study
#SBATCH --job-name=rbrte-scaling
#SBATCH --ntasks=1
#SBATCH --time=00:30:00
#SBATCH --exclusive

# Slurm runs a copy of this file, so ask it where the original is.
script=$(squeue -h -j "$SLURM_JOB_ID" -o %o)
source "$(dirname "${script%.sbatch*}")/job.sh"
need_arguments $# 2 "slurm/scaling.sbatch FOLDER PROBLEM [--set KEY=VALUE ...]"

experiment scaling run "$2" --ranks "$SLURM_NTASKS" -o "$1" "${@:3}"
