# Each client alone offers the rack's whole capacity. They share the workers' time 3 to 1.
servers: 8
queues:
  - {name: gold, weight: 3}
  - {name: bronze, weight: 1}
clients:
  - {name: gold, queue: gold}
  - {name: bronze, queue: bronze}
scheduler: {max_queue: 32}
timing: {retry: 2s}
traffic:
  - {name: gold, workload: exp(50), load: 1.0, client: gold}
  - {name: bronze, workload: exp(50), load: 1.0, client: bronze}
