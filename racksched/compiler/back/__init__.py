"""The back ends, which turn the IR into something that runs.

- `python` is for the built-in switch.
- `c` is for XDP. `locking` decides its locks, `layout` places its state in memory, and `memory` is
  the control plane's view of that.
- `llvm` is for the simulator, and builds the tables' rows into the code.
"""
