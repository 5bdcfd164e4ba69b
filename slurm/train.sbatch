#!/usr/bin/env bash
# Trains a model. Ahead of the time limit it saves its work and requeues itself to go on.
#SBATCH --job-name=rbrte-train
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Slurm runs a copy of this file, so ask it where the original is.
script=$(squeue -h -j "$SLURM_JOB_ID" -o %o)
source "$(dirname "${script%.sbatch*}")/job.sh"
need_arguments $# 2 "slurm/train.sbatch PROBLEM MODEL [--set KEY=VALUE ...]"

limit=()
if end=$(date -d "$(squeue -h -j "$SLURM_JOB_ID" -o %e)" +%s 2>/dev/null); then
    seconds=$((end - $(date +%s) - RBRTE_MARGIN))
    limit=(--time-limit "$((seconds > 0 ? seconds : 0))s")
fi

status=0
run_stoppable "${launch[@]}" rbrte train "$1" -o "$2" --resume "${limit[@]}" "${@:3}" || status=$?

# Status 4 is an early stop. A job that was cancelled is no longer RUNNING, and stays cancelled.
if [ "$status" = 4 ] && [ "$(squeue -h -j "$SLURM_JOB_ID" -o %T)" = RUNNING ] &&
    [ "${SLURM_RESTART_COUNT:-0}" -lt "$RBRTE_MAX_REQUEUES" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
