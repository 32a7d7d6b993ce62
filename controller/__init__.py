"""The control plane: it fills a switch's tables, checks the servers' health and frees old entries.

The switch schedules by itself, so traffic flows while no controller runs. Start reading at
`daemon`, which connects to a switch and runs the periodic work, and `controller`, which does it.
"""
