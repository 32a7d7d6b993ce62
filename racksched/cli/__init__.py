"""The `racksched` command: arguments in, tables out.

Each subcommand is a module with `configure(parser)` and `run(args)`, which `main.py` lists. Heavy
imports stay inside `run`, so that `--help` and errors come quickly.
"""
