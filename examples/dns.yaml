# Four unmodified NSD servers behind one address. It needs Debian's nsd and bind9-dnsutils.
#   racksched up examples/dns.yaml
#   racksched exec c1 dig @10.0.0.1 +short www.example.test
anycast: 10.0.0.1
servers: 4
services:
  - name: dns
    speaks: dns
    l4_port: 53
    probe: {query: www.example.test}
    command: nsd -d -c {config:nsd.conf}
