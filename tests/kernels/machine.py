"""Runs a shell script on another Linux kernel, in a machine that QEMU emulates in software.

The machine sees this one's files, read-only, under a layer in its own memory. So it runs the same
Python and the same clone, and finds what is already in the build cache. It has no way to any
network: its cards are cabled only to each other, `cardN` to `peerN`.
"""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from racksched.testbed.network import find_program
from tests.kernels.fetch import HOME, SERIES

ROOT = Path(__file__).resolve().parents[2]
CABLES = 3
MODULES = (
    "virtio_pci virtio_console 9pnet_virtio 9p overlay virtio_net veth bridge bonding 8021q macvlan"
)
READ_ONLY_ROOT = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
PASSED_ON = "PATH", "HOME", "PYTHONPATH", "XDG_CACHE_HOME"
INIT = """#!/busybox sh
for module in {modules}; do /busybox insmod /$module.ko; done
/busybox mkdir /host /layer /new
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
/busybox mount -t tmpfs tmpfs /layer
/busybox mkdir /layer/upper /layer/work
/busybox mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work root /new
/busybox mount -t proc proc /new/proc
/busybox mount -t sysfs sysfs /new/sys
/busybox mount -t bpf bpf /new/sys/fs/bpf
/busybox mount -t devtmpfs dev /new/dev
/busybox mount -t tmpfs tmpfs /new/run
/busybox mkdir /new/dev/pts /new/dev/shm /new/run/tmp
/busybox mount -t devpts devpts /new/dev/pts
/busybox cp /busybox /main /script /new/run/
exec /busybox switch_root /new /bin/sh /run/main
"""
MAIN = """export {environment} TMPDIR=/run/tmp RACKSCHED_EMULATED_MACHINE=1
ip link set lo up
for cable in $(seq 0 {last_cable}); do
    ip link set eth$((2 * cable)) name card$cable
    ip link set eth$((2 * cable + 1)) name peer$cable
done
cd {root}
sh -e /run/script < /dev/null 2>&1 | cat
/run/busybox poweroff -f
"""
FINISHED = "The script finished."


def problem():
    """Why no machine can be started here, or None."""
    missing = [tool for tool in ("qemu-system-x86_64", "busybox", "cpio") if not find_program(tool)]
    if missing or not all((HOME / series).is_dir() for series in SERIES):
        return "QEMU or Debian's kernels are missing: run `make kernels` on Debian 12"
    return None


def _in_loading_order(folder, names, ordered):
    """Adds modules to `ordered`, each after those that it needs. One with no file is built in."""
    for name in names:
        path = folder / f"{name.replace('-', '_')}.ko"
        if path.exists() and path not in ordered:
            needed = re.search(rb"\0depends=([^\0]*)", path.read_bytes())[1].decode()
            _in_loading_order(folder, needed.split(","), ordered)
            ordered.append(path)
    return ordered


def _write_initrd(series, script, folder):
    modules = _in_loading_order(HOME / series, MODULES.split(), [])
    settings = {name: os.environ[name] for name in PASSED_ON if name in os.environ}
    settings["PATH"] += ":/usr/sbin:/sbin"
    environment = shlex.join(f"{name}={value}" for name, value in settings.items())
    texts = {
        "init": INIT.format(modules=" ".join(path.stem for path in modules)),
        "main": MAIN.format(
            environment=environment, last_cable=CABLES - 1, root=shlex.quote(str(ROOT))
        ),
        "script": f"{script}\necho {FINISHED}\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    (folder / "init").chmod(0o755)
    for path in (find_program("busybox"), *modules):
        shutil.copy(path, folder)
    listing = "\n".join(os.listdir(folder)).encode()
    packing = ["cpio", "--quiet", "-o", "-H", "newc", "-O", "initrd"]
    subprocess.run(packing, input=listing, cwd=folder, check=True)
    return folder / "initrd"


def qemu_command(series, script, scratch):
    """The command that boots a machine, runs the script and powers off.

    The machine's console is the command's standard output. `scratch` is an empty folder.
    """
    command = ["qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-m", "3072"]
    command += ["-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"]
    command += ["-virtfs", READ_ONLY_ROOT]
    for card in range(2 * CABLES):
        command += ["-netdev", f"hubport,id=end{card},hubid={card // 2}"]
        command += ["-device", f"virtio-net-pci,netdev=end{card},romfile="]
    command += ["-kernel", HOME / series / "vmlinuz"]
    command += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off"]
    return [*command, "-initrd", _write_initrd(series, script, scratch)]


def run_script(series, script, timeout, console=None):
    """Whether every command of the script succeeded, and all that the machine printed.

    That also goes to the file `console` as it is printed, for whoever is waiting.
    """
    with tempfile.TemporaryDirectory() as scratch:
        # Its clock counts a nanosecond for each instruction, so no time-out inside it depends on
        # how slow emulation is, or on how busy this machine is.
        command = [*qemu_command(series, script, Path(scratch)), "-icount", "shift=0"]
        console = console or Path(scratch, "console")
        with console.open("wb") as output, suppress(subprocess.TimeoutExpired):
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            subprocess.run(command, timeout=timeout, **streams)
        text = console.read_text(errors="replace")
    return FINISHED in text, text
