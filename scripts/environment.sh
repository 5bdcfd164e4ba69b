# Sourced by the other scripts. `prepare [EXTRA]` makes sure that the virtual environment holds
# the product, MPI and PETSc; `launch RANKS COMMAND...` runs a command on that many ranks.
# Messages go to standard error.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${RBRTE_VENV:-$root/.venv}

say() { printf 'setup: %s\n' "$*" >&2; }

install_system_packages() {
    local as_root=()
    command -v apt-get >/dev/null || return 1
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || return 1
        if [ -t 0 ]; then as_root=(sudo); else as_root=(sudo -n); fi
    fi
    say "installing system packages: $*"
    "${as_root[@]}" apt-get -qq update >&2 || say "the package lists could not all be updated"
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -y -o DPkg::Lock::Timeout=300 \
        install --no-install-recommends "$@" >/dev/null
}

# Debian keeps petsc4py under PETSc's own folder, which is not on Python's path.
debian_petsc4py() {
    local folder
    for folder in /usr/lib/petscdir/petsc*/*-real/lib/python3/dist-packages; do
        [ -d "$folder/petsc4py" ] && echo "$folder"
    done | sort -V | tail -n 1
}

has_debian_stack() {
    [ -n "$(debian_petsc4py)" ] && command -v mpiexec >/dev/null &&
        /usr/bin/python3 -c 'import ensurepip' 2>/dev/null
}

create_environment() {
    local python=${PYTHON:-python3} borrowed="" needs=()
    if "$python" -c 'import petsc4py' 2>/dev/null; then
        say "using the petsc4py that $python imports"
        borrowed=$("$python" -c '
import importlib.util, pathlib
for spec in filter(None, map(importlib.util.find_spec, ("petsc4py", "mpi4py"))):
    print(pathlib.Path(spec.origin).parents[1])')
    elif has_debian_stack ||
        { install_system_packages python3-petsc4py-real python3-venv openmpi-bin && has_debian_stack; }
    then
        say "using the system's PETSc and Open MPI"
        python=/usr/bin/python3
        borrowed=$(debian_petsc4py)
    else
        say "found no petsc4py, so SciPy's LU will stand in for GAMG. To get one, load your site's"
        say "module or run 'conda install -c conda-forge petsc4py', then delete $venv"
        command -v mpiexec >/dev/null || needs+=(mpich)
    fi
    # petsc4py is compiled against its Python's NumPy, and NumPy 1 builds do not load under 2.
    if [ -n "$borrowed" ] &&
        "$python" -c 'import numpy, sys; sys.exit(numpy.__version__[0] != "1")' 2>/dev/null; then
        needs+=('numpy<2')
    fi
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        say "Python 3.11 or later is needed; name one in the variable PYTHON"
        return 1
    fi
    say "creating $venv"
    "$python" -m venv "$venv" >&2
    local packages
    packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    echo "$borrowed" >"$packages/borrowed-petsc4py.pth"
    printf '%s\n' "${needs[@]}" >"$venv/stack-requirements.txt"
}

install_product() {
    local extra=$1
    [ -f "$venv/stack-requirements.txt" ] && "$venv/bin/python" -c '' || create_environment
    say "installing the Python packages${extra:+ for '$extra'}"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        -r "$venv/stack-requirements.txt" -e "$root${extra:+[$extra]}" >&2
}

is_ours() { [ -f "$venv/made-by-rbrte" ] || [ -f "$venv/stack-requirements.txt" ]; }

# Lets a copy of a batch script find the rest of slurm/.
leave_signposts() {
    local state=${XDG_STATE_HOME:-${HOME:-}/.local/state}/rbrte_mpi
    ln -sfn "$root/slurm" "$venv/slurm"
    [ -e "$state/slurm" ] || { mkdir -p "$state" && ln -sfn "$root/slurm" "$state/slurm"; }
}

prepare() {
    local extra=${1:-} wanted
    local stamp=$venv/ready${extra:+-$extra}
    wanted=$(cat "$root/pyproject.toml" <(echo "$root") | cksum)
    is_ready() { [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; }
    # Whatever someone else has put there is used as it is, and never changed.
    if ! is_ready && { [ -z "$(ls -A "$venv" 2>/dev/null)" ] || is_ours; }; then
        mkdir -p "$venv"
        touch "$venv/made-by-rbrte"
        (
            # Jobs that start together must not install over each other.
            flock 9 2>/dev/null || true
            if ! is_ready; then
                install_product "$extra"
                leave_signposts 2>/dev/null || true
                echo "$wanted" | tee "$venv/ready" >"$stamp"
            fi
        ) 9>"$venv/lock"
    fi
    use_environment
}

use_environment() {
    if ! [ -x "$venv/bin/rbrte" ]; then
        if is_ours || ! [ -e "$venv" ]; then
            say "$venv has no rbrte; run 'scripts/run doctor' once, or name another in RBRTE_VENV"
        else
            say "$venv is your own, and has no rbrte. Run '$venv/bin/python -m pip install $root'"
        fi
        exit 2
    fi
    export PATH=$venv/bin:$PATH
    # Open MPI refuses root and more ranks than cores, and buries our messages under its own.
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_orte_execute_quiet=1
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
}

# Sets the array `launcher` from RBRTE_LAUNCHER, where "mpiexec" stands for that of mpi4py's MPI.
# The answer is never kept, as it changes with the loaded modules.
need_launcher() {
    if [ "${RBRTE_LAUNCHER:-mpiexec}" != mpiexec ]; then
        read -ra launcher <<<"$RBRTE_LAUNCHER"
        return
    fi
    launcher=("$(python -m rbrte_mpi.parallel.launcher)")
    [ -n "${launcher[0]}" ] && return
    say "found no mpiexec that belongs to mpi4py's MPI; 'scripts/run doctor' says more"
    exit 2
}

launch() {
    need_launcher
    "${launcher[@]}" -n "$@"
}

# `test_on_ranks RANKS [PYTEST ARGS...]`. Every rank runs the tests, and a failure on any of them
# fails the launch.
test_on_ranks() {
    echo "== $1 ranks"
    launch "$1" python -m mpi4py -m pytest -q -x --with-mpi -p no:cacheprovider tests/ranks "${@:2}"
}

# Run a program of scripts/experiments, which starts its own ranks.
experiment() {
    need_launcher
    RBRTE_LAUNCHER=$(printf '%q ' "${launcher[@]}")
    export RBRTE_LAUNCHER PYTHONPATH=$root/scripts${PYTHONPATH:+:$PYTHONPATH}
    exec python -m "experiments.$1" "${@:2}"
}

# Run a command in the background, turn Ctrl-C, SIGTERM and SIGUSR1 into SIGUSR1 for it, and
# return its status. mpiexec passes SIGUSR1 on to the ranks, but kills them on the other two.
# A second signal is passed on as SIGTERM.
run_stoppable() {
    local child status next=USR1
    set -m  # Its own process group keeps the terminal's Ctrl-C from reaching it directly.
    "$@" </dev/null &
    child=$!
    set +m
    trap 'kill -$next "$child" 2>/dev/null || true; next=TERM' INT TERM USR1
    while true; do
        status=0
        wait "$child" || status=$?
        # A trapped signal ends `wait` early with a status above 128.
        [ "$status" -gt 128 ] && kill -0 "$child" 2>/dev/null || break
    done
    trap - INT TERM USR1
    return "$status"
}
