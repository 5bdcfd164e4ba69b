#!/usr/bin/env bash
# Trains a model. Ahead of the time limit it saves its work and requeues itself to go on.
#SBATCH --job-name=rbrte-train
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
need_arguments $# 2 "slurm/train.sbatch PROBLEM MODEL [--set KEY=VALUE ...]"

limit=()
if [ "$(job_field TimeLimit)" != UNLIMITED ]; then
    end=$(job_field EndTime) || true
    [[ $end =~ ^[0-9]+$ ]] || { echo "error: scontrol gave no end of job $job" >&2 && exit 2; }
    seconds=$((end - $(date +%s) - RBRTE_MARGIN))
    limit=(--time-limit "$((seconds > 0 ? seconds : 0))s")
fi

status=0
run_stoppable "${launch[@]}" rbrte train "$1" -o "$2" --resume "${limit[@]}" "${@:3}" || status=$?

# Status 4 is an early stop. A job that was cancelled is no longer RUNNING, and stays cancelled.
if [ "$status" = 4 ] && [ "$(job_field JobState)" = RUNNING ] &&
    [ "${SLURM_RESTART_COUNT:-0}" -lt "$RBRTE_MAX_REQUEUES" ]; then
    scontrol requeue "$job"
fi
exit "$status"
