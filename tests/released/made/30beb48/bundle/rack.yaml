# Four servers and a client on a Tofino. Put in your own ports, addresses and MACs.
switch:
  target: tofino
  cpu_port: 192           # 320 on a chip with four pipes
  cpu_interface: bf_pci0  # the bf_kpkt module makes it, and udev may rename it
  speed: 100G
  fec: rs
clients:
  - {name: c1, port: 1, address: 10.0.4.1, mac: "02:00:00:00:04:01"}
servers:
  - {name: s1, port: 2, address: 10.0.1.1, mac: "02:00:00:00:01:01"}
  - {name: s2, port: 3, address: 10.0.1.2, mac: "02:00:00:00:01:02"}
  - {name: s3, port: 4/0, speed: 25G, address: 10.0.1.3, mac: "02:00:00:00:01:03"}
  - {name: s4, port: 4/1, speed: 25G, address: 10.0.1.4, mac: "02:00:00:00:01:04"}
traffic: [{workload: times.csv}]
