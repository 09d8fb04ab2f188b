"""A real SLURM cluster on the loopback interface, for tests and benchmarks.

    python scripts/local_slurm.py COMMAND...

It needs Debian's slurmctld, slurmd, slurm-client and munge, and touches no cluster that the machine has:
the key, ports and state are its own, and last only as long as the command.
"""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch", "squeue", "sinfo", "scancel", "scontrol")
_SEARCH = f"{os.environ.get('PATH', '')}:/usr/sbin"


def find_program(name: str) -> str | None:
    return shutil.which(name, path=_SEARCH)


@contextmanager
def local_cluster(cores: int = 2, max_array_size: int = 1001, nodes: int = 2) -> Iterator[dict[str, str]]:
    """Gives the variables that lead SLURM's commands to it. The partition `short` allows 15 minutes.

    The nodes are n1, n2, ..., each with its own slurmd, whose process id is beside slurm.conf in n1.pid.
    """
    with ExitStack() as stack:
        # Not in a test's own folder: the path of a socket must be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(_configuration(folder, cores, max_array_size, nodes))
        variables = {"SLURM_CONF": str(folder / "slurm.conf")}
        environment = os.environ | variables | {"PATH": _SEARCH}

        def ask(*command: str) -> str:
            return subprocess.run(command, env=environment, capture_output=True, text=True).stdout.strip()

        def start(*command: str) -> None:
            log = stack.enter_context((folder / f"{command[0]}.log").open("a"))
            daemon = subprocess.Popen(
                command, env=environment, stdout=log, stderr=log, start_new_session=True
            )
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)

        def wait_for(condition: Callable[[], object], what: str) -> None:
            deadline = time.monotonic() + 90
            while not condition():
                if time.monotonic() > deadline:
                    logs = "\n".join(path.read_text()[-2000:] for path in folder.glob("*.log"))
                    raise RuntimeError(f"The cluster did not {what}:\n{logs}")
                time.sleep(0.2)

        ask("mungekey", "--create", f"--keyfile={folder}/key")
        files = [f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        wait_for((folder / "munge").exists, "start munged")
        start("slurmctld", "-D")
        for number in range(1, nodes + 1):
            start("slurmd", "-D", "-N", f"n{number}")
        wait_for(lambda: ask("sinfo", "--noheader", "--partition=main", "--format=%t") == "idle", "come up")
        try:
            yield variables
        finally:
            ask("scancel", f"--user={getpass.getuser()}")
            wait_for(lambda: not ask("squeue", "--noheader"), "end its jobs")


def _configuration(folder: Path, cores: int, max_array_size: int, nodes: int) -> str:
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(nodes + 1)]
        ports = [server.getsockname()[1] for server in servers]
    for name in ("state", *(f"spool-n{number}" for number in range(1, nodes + 1))):
        (folder / name).mkdir()
    settings = {
        "SlurmctldPort": ports[0],
        "ClusterName": "smallvessel",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "AuthInfo": f"socket={folder}/munge",
        "SlurmUser": getpass.getuser(),
        "SlurmdUser": getpass.getuser(),
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool-%n",
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "%n.pid",
        "MailProg": "/bin/true",
        "MaxArraySize": max_array_size,
        # A container may manage no cgroups, and the node may claim more than the machine has.
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SlurmdParameters": "config_overrides",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "DefMemPerCPU": 1000,
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
    }
    lines = [f"{name}={value}" for name, value in settings.items()]
    machine = f"NodeHostname=localhost NodeAddr=127.0.0.1 CPUs={cores} RealMemory={8000 * cores}"
    lines += [f"NodeName=n{number} Port={ports[number]} {machine}" for number in range(1, nodes + 1)]
    lines += ["PartitionName=main Nodes=ALL Default=YES", "PartitionName=short Nodes=ALL MaxTime=15"]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    with local_cluster() as found:
        code = subprocess.run(sys.argv[1:], env=os.environ | found).returncode
    sys.exit(code)
