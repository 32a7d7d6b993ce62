# bimodal(50%-50,50%-500) as two classes. With a queue each, short requests stop waiting
# behind long ones.
servers: 8
queues:
  - {name: short, target: 50us}
  - {name: long, target: 500us}
traffic:
  - {name: short, workload: fixed(50), load: 0.085, queue: short}
  - {name: long, workload: fixed(500), load: 0.85, queue: long}
