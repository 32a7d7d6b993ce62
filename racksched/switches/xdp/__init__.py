"""The XDP switch: the generated P4, compiled to BPF and run in the kernel.

`program` builds and loads it inside switch.bpf.c. `datapath` is what the P4Runtime service drives;
it uses `ports`, `cards` and `attachment` to stay on the right interfaces, and `handover` and `kept`
to replace a running program. `libbpf` and `netlink` are the two ways to the kernel.
"""
