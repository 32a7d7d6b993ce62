# A policy of your own: the template chooses among the k sampled servers.
servers: 8
custom_select: threshold.p4.j2
