servers:
  - {name: s1, interface: eth1, port: 1, speed: 100G, lanes: 4, autoneg: false}
  - {name: s2, interface: eth2, port: 2}
clients: [{name: c1, interface: eth3, port: 3}]
policy: last-idle.p4.j2
services: [{name: store, handler: "service.c:serve"}]
libraries: [rocksdb]
health:
  max_ejected: 0.25
  failure_share: 0.75
  min_requests: 5
  back_off: 2s
  max_back_off: 30s
  slow_start: 0s
  fail_open: false
switch: {target: tofino2, bridging: false, stages: 12, lanes: 2, autoneg: true}
traffic: [{workload: times.csv, column: 2, unit: ms, load: 0.5}]
