// Works out what a packet is: a client's, a server's or the controller's, and for which group of
// servers. It leaves the packet's role in the metadata, which tells each later control what to do.
// A packet that matches nothing here is ordinary traffic.

control Classify(
    inout headers_t hdr, inout metadata_t meta,
    in ingress_intrinsic_metadata_t intr,
    inout ingress_intrinsic_metadata_for_deparser_t dprsr,
    inout ingress_intrinsic_metadata_for_tm_t tm
) {
    action set_role(table_op_t table_op, load_op_t load_op, route_t route, event_t event) {
        meta.table_op = table_op;
        meta.load_op = load_op;
        meta.route = route;
        meta.event = event;
        meta.owner[CLIENT_BITS] = hdr.racksched.client_id;
    }

    // Each pipe has its own registers, and the rack uses those of one pipe. The other pipes touch
    // no register, and pass the rack's packets to a port that loops back into that pipe.
    action relay(port_t port) {
        meta.route = ROUTE_DONE;
        meta.event = EVENT_RELAYED;
        tm.ucast_egress_port = port;
        tm.bypass_egress = 1;
    }

    table other_pipes {
        key = { intr.ingress_port: exact @name("port"); }
        actions = { relay; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 512;
    }

    // From clients.

    action accept_request(group_t group) {
        meta.group = group;
    }

    table request_class {
        key = {
            hdr.ipv4.dst: exact @name("address");
            hdr.ipv4.protocol: exact @name("protocol");
            hdr.ports.dst: exact @name("l4_port");
            hdr.racksched.version: exact @name("version");
            hdr.racksched.service: exact @name("service");
            hdr.racksched.locality: exact @name("locality");
            hdr.racksched.queue: exact @name("queue");
        }
        actions = { accept_request; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 1;
    }

    table request_role {
        key = { hdr.racksched.type: exact; }
        actions = { set_role; @defaultonly NoAction; }
        const entries = {
            TYPE_FIRST: set_role(TABLE_JOIN, LOAD_SAMPLE, ROUTE_SERVER, EVENT_FIRST);
            TYPE_LATER: set_role(TABLE_JOIN, LOAD_NONE, ROUTE_SERVER, EVENT_LATER);
            TYPE_RETRY: set_role(TABLE_RECALL, LOAD_NONE, ROUTE_SERVER, EVENT_RETRY);
        }
        const default_action = NoAction();
        size = 3;
    }

    // From servers.

    action from_server(server_t server) {
        meta.sender = server;
        meta.candidate_1[ID_BITS] = server;
        meta.candidate_2[ID_BITS] = server;
    }

    action forged() {
        meta.event = EVENT_FORGED;
    }

    // Hosts may share a port, and a host may forge an address, so a server is known by both.
    // A server of another pipe is checked there, and then has a second entry for its relay.
    table sender {
        key = {
            intr.ingress_port: exact @name("port");
            hdr.ipv4.src: exact @name("address");
        }
        actions = { from_server; relay; @defaultonly forged; }
        const default_action = forged();
        size = 32;
    }

    action accept_reply(group_t group, address_t anycast) {
        meta.group = group;
        meta.anycast = anycast;
    }

    table reply_class {
        key = {
            hdr.racksched.version: exact @name("version");
            hdr.racksched.service: exact @name("service");
            hdr.racksched.locality: exact @name("locality");
            hdr.racksched.queue: exact @name("queue");
        }
        actions = { accept_reply; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 1;
    }

    table reply_role {
        key = { hdr.racksched.type: exact; }
        actions = { set_role; @defaultonly NoAction; }
        const entries = {
            TYPE_REPLY: set_role(TABLE_RELEASE, LOAD_REPORT, ROUTE_CLIENT, EVENT_REPLY);
            TYPE_REPLY_KEEP: set_role(TABLE_NONE, LOAD_REPORT, ROUTE_CLIENT, EVENT_REPLY);
            TYPE_REPORT: set_role(TABLE_NONE, LOAD_REPORT, ROUTE_DONE, EVENT_REPORT);
        }
        const default_action = NoAction();
        size = 3;
    }

    // From the controller.

    // A reclaim names a request's key and frees its entry just as its reply would. So it can never
    // free a slot that another request has taken since the controller looked.
    action accept_control(port_t port) {
        meta.table_op = TABLE_RELEASE;
        meta.route = ROUTE_DONE;
        meta.event = EVENT_CONTROL;
        meta.owner[CLIENT_BITS] = hdr.racksched.client_id;
        tm.ucast_egress_port = port;
        tm.bypass_egress = 1;
    }

    table control_port {
        key = { intr.ingress_port: exact @name("port"); }
        actions = { accept_control; relay; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 2;
    }

    apply {
        if (hdr.ctrl.isValid()) {
            if (hdr.racksched.isValid() && hdr.ctrl.op == CONTROL_RECLAIM) {
                control_port.apply();
            }
        } else if (hdr.racksched.isValid() && hdr.racksched.client_id != 0) {
            if (hdr.racksched.type[FROM_SERVER_BIT] == 0) {
                if (request_class.apply().hit) {
                    if (other_pipes.apply().miss) {
                        request_role.apply();
                    }
                }
            } else {
                switch (sender.apply().action_run) {
                    from_server: {
                        if (reply_class.apply().hit) {
                            reply_role.apply();
                        }
                    }
                }
            }
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
