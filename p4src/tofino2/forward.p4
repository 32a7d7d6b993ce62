// Sends requests to their server, replies to their client, and routes what is left.

control Forward(
    inout headers_t hdr, inout metadata_t meta,
    in ingress_intrinsic_metadata_t intr,
    inout ingress_intrinsic_metadata_for_deparser_t dprsr,
    inout ingress_intrinsic_metadata_for_tm_t tm
) {
    Counter<bit<64>, event_t>(16, CounterType_t.PACKETS) events;
    // Index NO_SERVER counts the packets of empty groups, which are dropped.
    Counter<bit<64>, server_t>(17, CounterType_t.PACKETS) delivered;

    action discard() {
        meta.event = EVENT_UNROUTABLE;
        dprsr.drop_ctl = 1;
    }

    action to_host(port_t port, mac_t mac) {
        hdr.ethernet.src = SWITCH_MAC;
        hdr.ethernet.dst = mac;
        tm.ucast_egress_port = port;
        tm.bypass_egress = 1;
    }

    // For what was sent to an anycast address, but that Classify did not accept.
    action reject() {
        meta.event = EVENT_REJECTED;
        dprsr.drop_ctl = 1;
    }

    table route {
        key = { hdr.ipv4.dst: lpm @name("address"); }
        actions = { to_host; reject; @defaultonly discard; }
        const default_action = discard();
        size = 1024;
    }

    action to_server(port_t port, mac_t mac, address_t address, server_t server) {
        to_host(port, mac);
        hdr.ipv4.dst = address;
        delivered.count(server);
    }

    action no_server(server_t server) {
        dprsr.drop_ctl = 1;
        delivered.count(server);
    }

    // Tells the controller which program this is, since BF Runtime keeps no cookie.
    @user_annotation("d492eb7f67dcdba3")
    table deliver {
        key = { meta.server: exact @name("server"); }
        actions = { to_server; @defaultonly no_server; }
        const default_action = no_server(NO_SERVER);
        size = 16;
    }

    apply {
        if (meta.route == ROUTE_CLIENT) {
            hdr.ipv4.src = meta.anycast;
        }
        if (meta.route == ROUTE_SERVER || meta.route == ROUTE_CLIENT) {
            meta.update_ipv4 = true;
            // In UDP, 0 means that there is no checksum.
            if (hdr.udp.isValid() && hdr.udp.checksum != 0) {
                meta.update_udp = true;
            }
        }

        if (hdr.ipv4.isValid() && (meta.route == ROUTE_CLIENT || meta.route == ROUTE_PLAIN)) {
            route.apply();
        } else if (meta.route == ROUTE_PLAIN) {
            discard();
        } else if (meta.event == EVENT_REPORT) {
            dprsr.drop_ctl = 1;
        }
        events.count(meta.event);

        if (meta.route == ROUTE_SERVER) {
            deliver.apply();
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
