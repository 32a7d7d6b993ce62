version: 1
servers:
  - {name: big, workers: 14, address: 10.1.0.1, mac: "02:00:00:00:0a:01", port: 9, speed: 25G, fec: fc}
  - {name: small, workers: 4}
  - spare
workers: 6
spare_servers: 2
clients:
  - {name: web, id: 7, queue: get}
  - batch
uplink: {address: 10.9.0.1, mac: "02:00:00:00:09:01", port: 32}
policy: Idle_First
k: 3
tracking: work-left
hand_backs: 2
link_delay: 2us
anycast: 10.0.0.9
l4_port: 8000
deployment: top-of-rack
services:
  - {name: store, servers: [big, small], handler: "service.py:serve"}
  - {name: search, address: 10.0.0.10, l4_port: 9000, protocol: udp}
localities:
  - {name: near, servers: "small, spare"}
queues:
  - {name: get, target: 50us, priority: 1}
  - {name: scan, target: 1ms, weight: 2}
scheduler: {discipline: processor-sharing, quantum: 10, max_queue: 64}
req_table: {stages: 2, slots: 4k}
timing: {retry: 100ms, deadline: 2s, max_age: 5s, heartbeat: 50ms, dead_after: 1s}
switch: {target: v1model, mac: 0200.0000.00ff, cpu_port: 64, cpu_interface: cpu0, speed: 40G, fec: none}
traffic:
  - {name: gets, workload: times.csv, load: 30%, service: store, client: web, packets: 2}
  - name: scans
    workload: bimodal(90%-50,10%-0.5ms)
    load: 0.1
    service: search
    locality: near
    queue: scan
    steps: 2
    driver: service.py:drive
