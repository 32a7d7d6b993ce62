servers: [{name: s1, address: 127.0.0.3, workers: 2}]
clients: [{name: c1, address: 127.0.0.4, id: 9}]
anycast: 127.0.0.2
queues: [fast, slow]
timing: {retry: 20s, deadline: 60s}
