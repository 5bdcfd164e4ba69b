#!/usr/bin/env bash
# Predicts every row of a table, with the rows shared among the tasks.
#SBATCH --job-name=rbrte-predict
#SBATCH --ntasks=8
#SBATCH --time=00:20:00

# Slurm runs a copy of this file, so ask it where the original is.
script=$(squeue -h -j "$SLURM_JOB_ID" -o %o)
source "$(dirname "${script%.sbatch*}")/job.sh"
need_arguments $# 3 "slurm/predict.sbatch MODEL TABLE OUTPUT [--gradients ...]"

"${launch[@]}" rbrte predict "$1" --samples "$2" -o "$3" "${@:4}"
