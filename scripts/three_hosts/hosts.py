"""Three hosts on a bridge, and a head node with SLURM's controller and the file servers.

The head node is this process's own namespaces, which scripts/cluster_test made.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path("/run/cluster")  # in memory, and the same on every host
SHARED = ROOT / "shared"  # where each host mounts MooseFS for itself
LOGS = ROOT / "logs"
NAMES = ("node1", "node2", "node3")
_ADDRESSES = {name: f"10.77.0.{n}" for n, name in enumerate(("head", *NAMES), 10)}

_SLURM = f"""
ClusterName=test
SlurmctldHost=head
SlurmUser=root
StateSaveLocation={ROOT}/slurm
SlurmdSpoolDir={ROOT}/%n/slurmd
SlurmdPidFile={ROOT}/%n/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU,CR_LLN
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
AuthInfo=cred_expire=8
KillWait=2
MessageTimeout=20
ReturnToService=2
NodeName=node[1-3] CPUs=2 RealMemory=8000
PartitionName=work Nodes=ALL Default=YES
"""
# The first process of a host: it adopts orphans, and the host dies with it.
_INIT = """
import signal
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
print(flush=True)
while True:
    signal.pause()
"""


def shell(script: str, *prefix: str) -> str:
    """Run shell lines, by default on the head node, and return what they print."""
    command = [*prefix, "bash", "-euc", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=ROOT.parent)
    if done.returncode:
        raise RuntimeError(f"`{script}` failed: {done.stdout}{done.stderr}")
    return done.stdout.strip()


def spawn(name: str, script: str, *prefix: str) -> subprocess.Popen[bytes]:
    """Start a shell command, with its output in a log of this name."""
    with (LOGS / name).open("ab") as log:
        command = [*prefix, "bash", "-c", f"exec {script}"]
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=ROOT)


def wait_for(what: str, condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}")
        time.sleep(0.2)


class Host:
    """A network, process table, name and mount of the shared file system, all its own."""

    def __init__(self, name: str) -> None:
        self.name, self._boots = name, 0

    def boot(self) -> None:
        spaces = ["--net", "--mount", "--uts", "--ipc", "--pid"]
        command = ["unshare", *spaces, "--fork", "--kill-child", "--mount-proc", "python", "-c"]
        self._unshare = subprocess.Popen([*command, _INIT], stdout=subprocess.PIPE)
        assert self._unshare.stdout is not None
        self._unshare.stdout.readline()
        pid = self._unshare.pid
        init = Path(f"/proc/{pid}/task/{pid}/children").read_text().strip()
        self._enter = "nsenter", "--target", init, *spaces
        self._boots += 1
        self._link, own = f"{self.name}-{self._boots}", ROOT / self.name
        shell(f"""
            ip link add {self._link} type veth peer name eth0 netns {init}
            ip link set {self._link} master switch up""")
        address = _ADDRESSES[self.name]
        self.shell(f"""
            hostname {self.name}
            ip link set lo up
            ip link set eth0 address 02:00:00:00:00:{address[-2:]}
            ip address add {address}/24 dev eth0
            ip link set eth0 up
            mkdir -p {own}
            for folder in {own} {ROOT}/tmp /dev/shm; do mount -t tmpfs none $folder; done""")
        self.spawn("mount", f"mfsmount -f -o mfsnice={os.nice(0)} -H head {SHARED}")
        wait_for(f"{self.name}'s mount", lambda: self.shell(f"findmnt -n {SHARED} || true"))
        self.spawn("slurmd", f"slurmd -D {'-b' if self._boots > 1 else ''}")

    def crash(self) -> None:
        """Lose power: nothing is flushed, and no connection is closed."""
        shell(f"ip link delete {self._link}")
        self._unshare.kill()
        self._unshare.wait()

    def connect(self, connected: bool) -> None:
        """Plug the host into the switch, or unplug it. Its own link stays up."""
        shell(f"ip link set {self._link} {'master switch' if connected else 'nomaster'}")

    def shell(self, script: str) -> str:
        return shell(script, *self._enter)

    def spawn(self, name: str, script: str) -> subprocess.Popen[bytes]:
        return spawn(f"{self.name}-{name}", script, *self._enter)


def build() -> dict[str, Host]:
    """Start everything, and return the hosts once they can run jobs and write files."""
    if os.getpid() != 1:
        raise SystemExit("Run scripts/cluster_test, which keeps this away from the machine.")
    shell(f"""
        mount -n -t tmpfs -o mode=755 none /run
        mkdir -p {SHARED} {LOGS} {ROOT}/{{tmp,slurm,master,chunks}} /run/munge
        hostname head
        ip link set lo up
        ip link add switch address 02:00:00:00:00:01 type bridge
        ip address add {_ADDRESSES["head"]}/24 dev switch
        ip link set switch up""")
    names = [f"{address} {name}" for name, address in _ADDRESSES.items()]
    as_root = f"WORKING_USER = root\nWORKING_GROUP = root\nDATA_PATH = {ROOT}/master\n"
    as_root += f"NICE_LEVEL = {os.nice(0)}\n"  # or MooseFS would put itself above all else
    files = {
        "hosts": "\n".join(["127.0.0.1 localhost", *names]),
        "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files",  # no name server is asked
        "slurm.conf": _SLURM,
        "exports": "10.77.0.0/24 / rw,alldirs,admin,maproot=0:0",
        "disks": f"{ROOT}/chunks",
        "master.cfg": f"{as_root}EXPORTS_FILENAME = {ROOT}/exports",
        "chunks.cfg": f"{as_root}MASTER_HOST = head\nHDD_CONF_FILENAME = {ROOT}/disks",
        "master/metadata.mfs": "MFSM NEW",
    }
    for name, text in files.items():
        (ROOT / name).write_text(text if name.endswith(".mfs") else text + "\n")
    os.environ.update(SLURM_CONF=f"{ROOT}/slurm.conf", TMPDIR=f"{ROOT}/tmp")
    shell(f"""
        for name in hosts nsswitch.conf; do mount --bind {ROOT}/$name /etc/$name; done
        (umask 77; head -c 128 /dev/urandom >{ROOT}/key)""")
    spawn("munge", f"munged --foreground --force --key-file {ROOT}/key --seed-file {ROOT}/seed")
    spawn("mfsmaster", f"mfsmaster -f -c {ROOT}/master.cfg")
    wait_for("MooseFS's master", lambda: shell("ss -Hltn sport = 9421"))
    spawn("mfschunkserver", f"mfschunkserver -f -c {ROOT}/chunks.cfg")
    wait_for("munge", Path("/run/munge/munge.socket.2").exists)
    spawn("slurmctld", "slurmctld -D")
    hosts = {name: Host(name) for name in NAMES}
    for host in hosts.values():
        host.boot()
    hosts["node1"].shell(f"mfssetgoal 1 {SHARED}; mfssettrashtime 0 {SHARED}; date >{SHARED}/up")
    wait_until_idle()
    return hosts


def wait_until_idle() -> None:
    wait_for("idle nodes", lambda: shell("sinfo -hNo %t").split() == ["idle"] * len(NAMES))


def show_logs(lines: int = 12) -> None:
    width = shutil.get_terminal_size((200, 0)).columns
    for log in sorted(LOGS.iterdir()):
        tail = log.read_text(errors="replace").splitlines()[-lines:]
        print(f"--- {log.name}", *(line[:width] for line in tail), sep="\n")
