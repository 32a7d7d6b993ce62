# The rack behind router-v1model.p4 and router-tofino.p4, which have the scheduler inside them.
servers: 4
policy: idle-first
