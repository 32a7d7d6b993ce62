# Half of the traffic is held to the servers that have its data. The rest moves out of its way.
servers: 8
localities:
  - {name: data, servers: [s1, s2, s3, s4]}
traffic:
  - {name: held, workload: "bimodal(90%-50,10%-500)", load: 0.35, locality: data}
  - {name: free, workload: "bimodal(90%-50,10%-500)", load: 0.35}
