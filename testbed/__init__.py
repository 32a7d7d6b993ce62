"""Runs a rack in Mininet, inside namespaces of its own.

`network` and `topology` make the hosts and links, `testbed` starts the switch, the controller and
the servers on them, and `run` offers traffic and reports. `drills` are runs with a fault.
"""
