"""Fetches Debian's kernels through apt, and keeps the parts that the emulated machines need.

`make kernels` runs this. Nothing is installed on the machine itself.
"""

import lzma
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

SERIES = "6.1", "6.12"
HOME = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "racksched-kernels"
# The modules that a machine loads, and those that they may depend on.
KEPT = re.compile(
    r"/kernel/(drivers/virtio/|drivers/char/virtio_console|drivers/net/(bonding/|[^/]+$)|lib/"
    r"|net/(9p|802|8021q|bridge|core|llc|tls)/|fs/(9p|fscache|netfs|overlayfs)/)"
)


def newest_package(series):
    pattern = rf"^linux-image-{re.escape(series)}\.[0-9]+[-+a-z0-9]*-amd64-unsigned$"
    listed = subprocess.check_output(["apt-cache", "search", "--names-only", pattern], text=True)
    names = [line.split()[0] for line in listed.splitlines()]
    # The cloud kernels cannot mount the host's files, and few people run the real-time ones.
    usual = [name for name in names if "-cloud-" not in name and "-rt-" not in name]
    return max(usual, key=lambda name: list(map(int, re.findall(r"\d+", name))), default=None)


def unpack(package, folder):
    """Writes vmlinuz, and NAME.ko for each module."""
    with (
        subprocess.Popen(["dpkg-deb", "--fsys-tarfile", package], stdout=subprocess.PIPE) as dpkg,
        tarfile.open(fileobj=dpkg.stdout, mode="r|") as archive,
    ):
        for member in filter(tarfile.TarInfo.isfile, archive):
            name = Path(member.name).name
            if name.startswith("vmlinuz"):
                (folder / "vmlinuz").write_bytes(archive.extractfile(member).read())
            elif KEPT.search(member.name):
                data = archive.extractfile(member).read()
                module = folder / name.removesuffix(".xz").replace("-", "_")
                module.write_bytes(lzma.decompress(data) if name.endswith(".xz") else data)


def fetch(series):
    if not (package := newest_package(series)):
        sys.exit(f"apt offers no Linux {series}; on Debian 12, run apt-get update")
    print(f"Fetching {package}", flush=True)
    HOME.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=HOME) as scratch:
        download = ["apt-get", "download", "-qq", "-o", "APT::Sandbox::User=root", package]
        subprocess.run(download, cwd=scratch, check=True)
        (folder := Path(scratch, series)).mkdir()
        unpack(next(Path(scratch).glob("*.deb")), folder)
        shutil.move(folder, HOME / series)


if __name__ == "__main__":
    for each in SERIES:
        if not (HOME / each).is_dir():
            fetch(each)
