// Carries the rack's ordinary frames unchanged. Nothing is learnt: the controller knows the hosts.

control Bridge(
    in headers_t hdr, inout metadata_t meta,
    in ingress_intrinsic_metadata_t intr,
    inout ingress_intrinsic_metadata_for_deparser_t dprsr,
    inout ingress_intrinsic_metadata_for_tm_t tm
) {
    action to_port(port_t port) {
        meta.route = ROUTE_DONE;
        tm.ucast_egress_port = port;
        tm.bypass_egress = 1;
    }

    // To every host's port but the one that it came from.
    action flood() {
        meta.route = ROUTE_DONE;
        tm.mcast_grp_a = 7w1 ++ intr.ingress_port;  // each port has a group of the others
        tm.bypass_egress = 1;
    }

    action filter() {
        meta.route = ROUTE_DONE;
        meta.event = EVENT_FILTERED;
        dprsr.drop_ctl = 1;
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
                    if (tm.ucast_egress_port == intr.ingress_port) {
                        filter();
                    }
                }
            }
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
