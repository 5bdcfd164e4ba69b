# Sourced by the batch scripts. It applies site.sh, and sets `launch` to the words that start a
# command on all of the job's tasks.
set -euo pipefail
folder=$(dirname "${BASH_SOURCE[0]}")
source "$folder/site.sh"
source "$folder/../scripts/environment.sh"

use_environment
[ "$RBRTE_LAUNCHER" != mpiexec ] || { need_launcher && RBRTE_LAUNCHER=$launcher; }
export RBRTE_LAUNCHER RBRTE_VENV=$venv
read -ra launch <<<"$RBRTE_LAUNCHER -n ${SLURM_NTASKS:?give sbatch --ntasks}"

need_arguments() {
    [ "$1" -ge "$2" ] && return
    echo "usage: sbatch [OPTIONS] $3" >&2
    exit 2
}
