# A rack for RackSched. Only `servers` is needed; the rest shows the defaults.
version: 1

servers: 8          # or a list, each with name, workers, address, mac and port
workers: 7          # on every server; or one count for each: [4, 4, 4, 4, 7, 7, 7, 7]
policy: power-of-k  # or idle-first, shortest, round-robin, random, hash

anycast: 10.0.0.1   # all that clients need to know
l4_port: 7420

# What `racksched run` and `racksched simulate` offer.
traffic:
  - workload: exp(50)  # in microseconds; or bimodal(90%-50,10%-500), or a file of times
    load: 0.8          # a fraction of the rack's capacity
