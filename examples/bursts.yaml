# Bursty arrivals on eight servers, three of which are four times slower than the rest.
servers:
  - {name: s1}
  - {name: s2}
  - {name: s3}
  - {name: s4}
  - {name: s5}
  - {name: slow1, speed: 0.25}
  - {name: slow2, speed: 0.25}
  - {name: slow3, speed: 0.25}
workers: 4
k: 3
traffic:
  - workload: exp(50)
    load: 0.5
    arrivals: {kind: bursts, peak: 1.6, length: 1ms, share: 0.2}
