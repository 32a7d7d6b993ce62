"""A discrete-event model of a rack at microsecond scale, whose switch runs the generated P4.

Start at `run.simulate`. It lays the rack out as arrays (`world`, `state`), compiles the rack's P4
(`program`) and advances the event loop (`engine`), which numba compiles together with `clients`,
`server`, `loads` and the baselines. Between slices of that loop, ordinary Python supplies arrivals
(`feed`), applies the rack's events (`scenario`) and samples a `timeline`. `results` sums it all up.
"""
