# Sets of three requests share an ID. Each is sent once the one before it is answered.
servers: 8
traffic:
  - {name: sets, workload: exp(50), load: 0.7, steps: 3}
