// Sends requests to their server, replies to their client, and routes what is left.

control Forward(
    inout headers_t hdr, inout metadata_t meta,
    inout standard_metadata_t std
) {
    counter(16, CounterType.packets) events;
    // Index NO_SERVER counts the packets of empty groups, which are dropped.
    counter(17, CounterType.packets) delivered;

    action discard() {
        meta.event = EVENT_UNROUTABLE;
        mark_to_drop(std);
    }

    action to_host(port_t port, mac_t mac) {
        hdr.ethernet.src = SWITCH_MAC;
        hdr.ethernet.dst = mac;
        std.egress_spec = port;
    }

    // For what was sent to an anycast address, but that Classify did not accept.
    action reject() {
        meta.event = EVENT_REJECTED;
        mark_to_drop(std);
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
        delivered.count((bit<32>) server);
    }

    action no_server(server_t server) {
        mark_to_drop(std);
        delivered.count((bit<32>) server);
    }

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

        if (hdr.ipv4.isValid() && (meta.route == ROUTE_CLIENT || meta.route == ROUTE_PLAIN)) {
            route.apply();
        } else if (meta.route == ROUTE_PLAIN) {
            discard();
        } else if (meta.event == EVENT_REPORT) {
            mark_to_drop(std);
        }
        events.count((bit<32>) meta.event);

        if (meta.route == ROUTE_SERVER) {
            deliver.apply();
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
