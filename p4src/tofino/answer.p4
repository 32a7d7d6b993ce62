// Answers what is meant for the switch itself: ARP for the addresses that it knows, and ping for its own.

control Answer(
    inout headers_t hdr, inout metadata_t meta,
    in ingress_intrinsic_metadata_t intr,
    inout ingress_intrinsic_metadata_for_deparser_t dprsr,
    inout ingress_intrinsic_metadata_for_tm_t tm
) {
    action turn_round() {
        hdr.ethernet.dst = hdr.ethernet.src;
        hdr.ethernet.src = SWITCH_MAC;
        meta.route = ROUTE_DONE;
        tm.ucast_egress_port = intr.ingress_port;
        tm.bypass_egress = 1;
    }

    action answer_arp(address_t address, mac_t mac) {
        hdr.arp.opcode = ARP_REPLY;
        hdr.arp.target_mac = hdr.arp.sender_mac;
        hdr.arp.target_address = hdr.arp.sender_address;
        hdr.arp.sender_mac = mac;
        hdr.arp.sender_address = address;
        turn_round();
    }

    table arp {
        key = { hdr.arp.target_address: exact @name("address"); }
        actions = { answer_arp; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 1024;
    }

    // Swapping the addresses leaves the IPv4 checksum right.
    action answer_ping(address_t address) {
        hdr.icmp.type_and_code = ICMP_ECHO_REPLY;
        hdr.ipv4.dst = hdr.ipv4.src;
        hdr.ipv4.src = address;
        turn_round();
    }

    // The anycast addresses that have a live server.
    table ping {
        key = { hdr.ipv4.dst: exact @name("address"); }
        actions = { answer_ping; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 1;
    }

    apply {
        if (hdr.arp.isValid() && hdr.arp.opcode == ARP_REQUEST) {
            // A host that asks for its own address is announcing it.
            if (hdr.arp.sender_address != hdr.arp.target_address) {
                arp.apply();
            }
        } else if (hdr.icmp.isValid() && hdr.icmp.type_and_code == ICMP_ECHO) {
            if (ping.apply().hit) {
                // The type fell by ICMP_ECHO, so the checksum rises by that, and a carry wraps round.
                if ((hdr.icmp.checksum & ICMP_WOULD_CARRY) == ICMP_WOULD_CARRY) {
                    hdr.icmp.checksum = hdr.icmp.checksum + (ICMP_ECHO + 1);
                } else {
                    hdr.icmp.checksum = hdr.icmp.checksum + ICMP_ECHO;
                }
            }
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
