# Two applications at the same request rate: one on all eight servers, one on four of them.
servers: 8
services:
  - {name: cache}
  - {name: search, address: 10.0.0.2, servers: [s1, s2, s3, s4]}
traffic:
  - {name: cache, service: cache, workload: exp(50), load: 0.2}
  - {name: search, service: search, workload: "bimodal(90%-50,10%-500)", load: 0.38}
