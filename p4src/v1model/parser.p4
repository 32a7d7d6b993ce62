// Only whole IPv4 packets without options, to or from a service's port, can be RackSched's.

const bit<4> NO_OPTIONS = 5;  // a header's length, in words
const bit<14> WHOLE_PACKET = 0;

parser IngressParser(
    packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std
) {
    state start {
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

    @rare
    state parse_control {
        packet.extract(hdr.ctrl);
        packet.extract(hdr.racksched);
        transition accept;
    }

    state parse_ipv4 {
        packet.extract(hdr.ipv4);
        meta.old_src = hdr.ipv4.src;
        meta.old_dst = hdr.ipv4.dst;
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
        transition parse_racksched;
    }

    state parse_racksched {
        packet.extract(hdr.racksched);
        transition accept;
    }
}

// Written by `racksched generate`; change the rack file rather than this.
