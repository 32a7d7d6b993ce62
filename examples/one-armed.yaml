# The scheduler hangs off one port of an ordinary switch, and replies detour through it.
servers: 8
deployment: one-armed
traffic:
  - {name: all, workload: exp(50), load: 0.8, packets: 2}
