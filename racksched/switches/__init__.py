"""The two software switches, which run the generated P4 behind one P4Runtime service.

`service` speaks P4Runtime, and hands programs to a `datapath`: `builtin` runs them as Python, and
`xdp` runs them in the kernel.
"""

XDP_CONTROL_SOCKET = "switch.sock"  # in a rack's folder; see xdp.control
