workers: [2, 4]
policy: round-robin
deployment: one-armed
services: [{protocol: udp}]
traffic: fixed(1ms)
