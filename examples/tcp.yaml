# A TCP connection for each request, between Scapy endpoints. Each side closes first by turns.
servers: 8
services:
  - {name: web, protocol: tcp}
traffic:
  - {name: connections, workload: exp(50), load: 0.5}
