# Each class alone offers the rack's whole capacity. The high one gets it; the low one is refused.
servers: 8
queues:
  - {name: high, priority: 1}
  - {name: low}
scheduler: {max_queue: 32}
timing: {deadline: 30s, retry: 5s}  # low requests that were let in wait until the run ends
traffic:
  - {name: high, workload: "bimodal(90%-50,10%-500)", load: 1.0, queue: high}
  - {name: low, workload: "bimodal(90%-50,10%-500)", load: 1.0, queue: low}
