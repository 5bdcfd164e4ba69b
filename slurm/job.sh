# Sourced by the batch scripts. It applies site.sh, and sets `tasks`, and `launch` to the words that
# start a command on all of them.
set -euo pipefail
folder=$(cd -P "$(dirname "${BASH_SOURCE[0]}")" && pwd)
source "$folder/site.sh"
source "$folder/../scripts/environment.sh"

use_environment
need_launcher
# Without ALL, sbatch's own --export would keep this environment from the tasks.
export RBRTE_LAUNCHER RBRTE_VENV=$venv SLURM_EXPORT_ENV=ALL

# SLURM_TASKS_PER_NODE reads like 2(x3),1.
tasks=${SLURM_NTASKS:-$(($(sed 's/(x/*/g; s/)//g; s/,/+/g' <<<"$SLURM_TASKS_PER_NODE")))}
launch=("${launcher[@]}" -n "$tasks")

job=$SLURM_JOB_ID
[ -z "${SLURM_ARRAY_JOB_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

# One field of this job's record, with times in seconds. The user's SQUEUE_* cannot hide it.
job_field() {
    SLURM_TIME_FORMAT=%s scontrol show job "$job" | grep -oP "(^|\s)$1=\K\S+" | sed -n 1p
}

need_arguments() {
    [ "$1" -ge "$2" ] && return
    echo "usage: sbatch [OPTIONS] $3" >&2
    exit 2
}
