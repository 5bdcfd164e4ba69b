"""A Slurm cluster of two nodes on loopback, in a folder of its own. It must be started as root."""

import os
import secrets
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
ReturnToService=2
MpiDefault=pmi2
TmpFS={folder}/tmp-%n
NodeName={host} NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=4
NodeName=second NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=4 Weight=2
PartitionName=test Nodes=ALL Default=YES State=UP
"""


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "Slurm took too long"
        time.sleep(0.2)


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def _daemon(*command, environment):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, **quiet) as process:
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()


@contextmanager
def cluster(folder):
    """Yields the variables with which Slurm's commands find it."""
    host, ports = socket.gethostname().split(".")[0], [_free_port() for _ in range(3)]
    for name in ("state", f"spool-{host}", "spool-second", f"tmp-{host}", "tmp-second"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=folder))
    variables = {"SLURM_CONF": str(folder / "slurm.conf")}
    environment = os.environ | variables

    def ask(*command):
        return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
    with ExitStack() as daemons:
        munge = "munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files
        daemons.enter_context(_daemon(*munge, environment=environment))
        wait_until((folder / "munge.socket").exists, 20)
        for command in (["slurmctld"], ["slurmd", "-N", host], ["slurmd", "-N", "second"]):
            daemons.enter_context(_daemon(*command, "-D", environment=environment))
        wait_until(lambda: ask("sinfo", "-h", "-o", "%t").strip() == "idle", 60)
        try:
            yield variables
        finally:
            ask("scancel", "--partition=test")
            wait_until(lambda: not ask("squeue", "-h"), 60)
