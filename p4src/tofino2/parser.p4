// Only whole IPv4 packets without options, to or from a service's port, can be RackSched's.

const bit<4> NO_OPTIONS = 5;  // a header's length, in words
const bit<14> WHOLE_PACKET = 0;

parser IngressParser(
    packet_in packet, out headers_t hdr, out metadata_t meta, out ingress_intrinsic_metadata_t intr
) {
    Checksum() l4_checksum;

    state start {
        packet.extract(intr);
        meta.table_op = 0;
        meta.load_op = 0;
        meta.route = 0;
        meta.event = 0;
        meta.result = 0;
        meta.group = 0;
        meta.row = 0;
        meta.anycast = 0;
        meta.sender = 0;
        meta.candidate_1 = 0;
        meta.candidate_2 = 0;
        meta.bucket = 0;
        meta.fallback = 0;
        meta.choice = 0;
        meta.owner = 0;
        meta.settled = 0;
        meta.index_1 = 0;
        meta.found_1 = 0;
        meta.server_1 = 0;
        meta.index_2 = 0;
        meta.found_2 = 0;
        meta.server_2 = 0;
        meta.index_3 = 0;
        meta.found_3 = 0;
        meta.server_3 = 0;
        meta.server = 0;
        meta.residual = 0;
        meta.update_ipv4 = false;
        meta.update_udp = false;
        packet.advance(PORT_METADATA_SIZE);
        transition parse_ethernet;
    }

    state parse_ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: parse_ipv4;
            ETHERTYPE_ARP: parse_arp;
            ETHERTYPE_CONTROL: parse_control;
            ETHERTYPE_VLAN: parse_vlan;
            default: accept;
        }
    }

    state parse_vlan {
        packet.extract(hdr.vlan);
        transition select(hdr.vlan.ether_type) {
            ETHERTYPE_IPV4: parse_ipv4;
            ETHERTYPE_ARP: parse_arp;
            default: accept;
        }
    }

    state parse_arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    state parse_control {
        packet.extract(hdr.ctrl);
        packet.extract(hdr.racksched);
        transition accept;
    }

    state parse_ipv4 {
        packet.extract(hdr.ipv4);
        l4_checksum.subtract({hdr.ipv4.src, hdr.ipv4.dst});
        transition select(hdr.ipv4.ihl, hdr.ipv4.fragment, hdr.ipv4.protocol) {
            (NO_OPTIONS, WHOLE_PACKET, PROTOCOL_UDP): parse_udp_ports;
            (NO_OPTIONS, WHOLE_PACKET, PROTOCOL_ICMP): parse_icmp;
            default: accept;
        }
    }

    state parse_icmp {
        packet.extract(hdr.icmp);
        transition accept;
    }

    state parse_udp_ports {
        packet.extract(hdr.ports);
        transition select(hdr.ports.src, hdr.ports.dst) {
            (_, 7420): parse_udp;
            (7420, _): parse_udp;
            default: accept;
        }
    }

    state parse_udp {
        packet.extract(hdr.udp);
        l4_checksum.subtract({hdr.udp.checksum});
        transition parse_racksched;
    }

    state parse_racksched {
        packet.extract(hdr.racksched);
        l4_checksum.subtract_all_and_deposit(meta.residual);
        transition accept;
    }
}

// Written by `racksched generate`; change the rack file rather than this.
