"""Experiments on a rack: one simulation, a sweep, a comparison, or the paper's figures.

Start at `api`, which holds the three functions that both Python programs and the command line call.

| Module | Does |
|---|---|
| `scenario`, `study` | Turn a rack and some keywords into the racks and settings to run |
| `simulation`, `sweep`, `compare` | Run each kind of experiment, and hold its result |
| `slo`, `max_load`, `seeds` | Judge runs: latency limits, the search, and repeats |
| `runners` | Spread runs over cores or a cluster |
| `inputs`, `points`, `tables`, `trace` | Describe results, and lay them out in rows |
| `plot`, `over_time`, `timeline`, `saving` | Draw results, and save the pictures |
| `paper`, `figures` | Redraw the paper's evaluation |
| `explain` | Follow single packets through the rack's program |
"""
