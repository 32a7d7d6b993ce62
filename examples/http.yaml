# Four unmodified nginx servers behind one address. It needs Debian's nginx-light and curl.
#   racksched up examples/http.yaml
#   racksched exec c1 curl -s http://10.0.0.1/
anycast: 10.0.0.1
servers: 4
services:
  - name: web
    speaks: tcp
    l4_port: 80
    probe: {http: /}
    command: nginx -e stderr -p {scratch} -c {config:nginx.conf}
