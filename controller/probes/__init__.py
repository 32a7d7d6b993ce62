"""Checks stock servers, which send no heartbeats, by asking each in its service's own protocol.

`questions` says what to send and what a healthy answer is. `sockets` and `frames` are the two ways
to reach a server: through this host's kernel, or through a switch's CPU port. `prober` repeats
each probe on its schedule, and `results` turns the outcomes into verdicts for `health`.
"""
