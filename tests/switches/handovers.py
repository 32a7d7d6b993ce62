"""Swaps two counting programs back and forth under a stream of frames, and prints both counts.

It runs in a namespace that has the veths `near` and `far`.
"""

import os
import socket
import threading

from racksched.switches.xdp import handover, libbpf
from racksched.switches.xdp.program import XdpProgram
from tests.compiler.programs import lowered

HANDOVERS = 30
MARK = 0xA5
COUNTING = f"""
if (hdr.h.a == {MARK}) {{ @atomic {{ bit<32> n; seen.read(n, 0); seen.write(0, n + 1); }} }}
mark_to_drop(s);
"""


def main():
    # The register is large, so that its copy takes long enough for frames to arrive meanwhile.
    text = lowered(COUNTING, local="register<bit<32>>(250000) seen;")
    programs = [XdpProgram(text), XdpProgram(text)]
    old, new = (handover.label(each, "test") for each in programs)
    link = libbpf.attach(old.program, socket.if_nametoindex("near"), libbpf.GENERIC)
    cpus, done, sent = sorted(os.sched_getaffinity(0)), threading.Event(), 0

    def send():
        nonlocal sent
        os.sched_setaffinity(0, cpus[-1:])
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as far:
            while not done.is_set():
                far.sendto(bytes([MARK]) * 60, ("far", 0))
                sent += 1

    (sender := threading.Thread(target=send)).start()
    os.sched_setaffinity(0, cpus[:1])
    try:
        for _ in range(HANDOVERS):
            handover.hand_over(old, new, set(old.registers), lambda fd: libbpf.replace(link, fd))
            old, new = new, old
    finally:
        done.set()
        sender.join()
    (register,) = programs[HANDOVERS % 2].state.registers.values()
    print(sent, register.columns[""][0])


if __name__ == "__main__":
    main()
