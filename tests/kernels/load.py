"""Asks the verifiers of Debian's kernels to load XDP programs, as each clang here builds them.

    python -m tests.kernels.load [--clang NAME] [--kernel SERIES] [POLICY or RACK.yaml ...]

It prints a line for each kernel, compiler and program, and exits 1 if any was refused.
"""

import argparse
import shlex
import sys
from pathlib import Path

from racksched import load_rack
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.lower import lower
from racksched.model.rack import POLICIES
from racksched.switches.xdp.program import build, c_files
from racksched.testbed.network import find_program
from tests.kernels.fetch import SERIES
from tests.kernels.machine import run_script

COMPILERS = [name for name in ("clang-14", "clang-19") if find_program(name)] or ["clang"]
LOAD = """
if bpftool prog loadall {path} /sys/fs/bpf/{number} 2> /run/log; then said=loads
else said="refused: $(grep -B3 '^processed' /run/log | tr '\\n' ' ' || tail -1 /run/log)"; fi
echo RESULT {name} "$said"
"""


def build_objects(racks, compilers=COMPILERS, shortcuts=True):
    """The object file for each of the named racks and each compiler, by a name for both."""
    objects = {}
    for name, rack in racks.items():
        sources = c_files(lower(generate(rack).files, ENTRY_FILE), shortcuts)
        for compiler in compilers:
            label = f"{compiler}/{name}/{'fast' if shortcuts else 'slow'}"
            objects[label] = build(sources, clang=Path(find_program(compiler)))
    return objects


def verdicts(series, objects):
    """For each object, "loads" or the verifier's reason."""
    script = "".join(
        LOAD.format(path=shlex.quote(str(path)), number=number, name=shlex.quote(name))
        for number, (name, path) in enumerate(objects.items())
    )
    finished, said = run_script(series, script, timeout=120 + 60 * len(objects))
    assert finished, said
    results = (line.split(" ", 2) for line in said.splitlines() if line.startswith("RESULT "))
    return {name: verdict for _, name, verdict in results}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("programs", nargs="*", default=POLICIES)
    parser.add_argument("--clang", action="append")
    parser.add_argument("--kernel", action="append", choices=SERIES)
    parser.add_argument("--slow", action="store_true", help="build with no shortcuts")
    args = parser.parse_args()
    racks = {
        each: load_rack(each) if each.endswith(".yaml") else load_rack(servers=8, policy=each)
        for each in args.programs
    }
    objects, refused = build_objects(racks, args.clang or COMPILERS, not args.slow), False
    for series in args.kernel or SERIES:
        for name, verdict in verdicts(series, objects).items():
            print(series, name, verdict, flush=True)
            refused |= verdict != "loads"
    sys.exit(refused)


if __name__ == "__main__":
    main()
