// Carries the rack's ordinary frames unchanged. Nothing is learnt: the controller knows the hosts.

control Bridge(
    in headers_t hdr, inout metadata_t meta,
    inout standard_metadata_t std
) {
    action to_port(port_t port) {
        meta.route = ROUTE_DONE;
        std.egress_spec = port;
    }

    // To every host's port but the one that it came from.
    action flood() {
        meta.route = ROUTE_DONE;
        meta.floods = 1;
        std.mcast_grp = 1;
    }

    action filter() {
        meta.route = ROUTE_DONE;
        meta.event = EVENT_FILTERED;
        mark_to_drop(std);
    }

    // The switch's own MAC has NoAction, which leaves the frame to Forward.
    table macs {
        key = { hdr.ethernet.dst: exact @name("mac"); }
        actions = { to_port; filter; NoAction; @defaultonly flood; }
        const default_action = flood();
        size = 1024;
    }

    apply {
        if (meta.route == ROUTE_PLAIN && hdr.ethernet.isValid() && !hdr.ctrl.isValid()) {
            switch (macs.apply().action_run) {
                to_port: {
                    // Hosts that share a port have heard one another already.
                    if (std.egress_spec == std.ingress_port) {
                        filter();
                    }
                }
            }
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
