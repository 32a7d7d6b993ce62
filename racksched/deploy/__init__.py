"""Puts a rack to work on real machines.

`daemon` is `racksched switch`, with `site` and `host` for the network around it. `studio` installs
a Tofino's program, `bundle` packs a program for another machine, and `tutorials` exports one.
`preflight` and `checkup` are `racksched doctor` before a start and after it.
"""
