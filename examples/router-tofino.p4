// A small IPv4 router for a Tofino, with RackSched's scheduler inside it. The numbers mark all that
// the scheduler adds, and are the steps of docs/embedding.md. Beside this file, first run:
//
//     racksched generate embedded.yaml --embed --target tofino --out scheduler

#include <core.p4>
#include <tna.p4>

#include "scheduler/racksched.p4"  // (1)

typedef bit<9> port_t;
typedef bit<48> mac_t;

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<8> PROTOCOL_UDP = 17;
const mac_t ROUTER_MAC = 0x020000000001;

header ethernet_h {
    mac_t dst;
    mac_t src;
    bit<16> ether_type;
}

header ipv4_h {
    bit<4> version;
    bit<4> ihl;
    bit<8> diffserv;
    bit<16> total_length;
    bit<16> identification;
    bit<2> flags;
    bit<14> fragment;  // more-fragments and the offset
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

struct headers_t {
    ethernet_h ethernet;
    ipv4_h ipv4;
    racksched_headers_t racksched;  // (1)
}

struct metadata_t {
    racksched_metadata_t racksched;  // (1)
}

parser RouterParser(
    packet_in packet, out headers_t hdr, out metadata_t meta, out ingress_intrinsic_metadata_t intr
) {
    state start {
        packet.extract(intr);
        packet.advance(PORT_METADATA_SIZE);
#include "scheduler/racksched_clear.p4"  // (2)
        transition parse_ethernet;
    }

    state parse_ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: parse_ipv4;
            RACKSCHED_ETHERTYPE_CONTROL: racksched_control;  // (2)
            default: accept;
        }
    }

    state parse_ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.fragment, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_UDP): racksched_udp;  // (2)
            default: accept;
        }
    }

    // (2) A program that reads other UDP packets would parse them from here.
    state after_racksched_udp {
        transition accept;
    }

#include "scheduler/racksched_parser.p4"  // (2)
}

control Router(
    inout headers_t hdr, inout metadata_t meta,
    in ingress_intrinsic_metadata_t intr,
    in ingress_intrinsic_metadata_from_parser_t prsr,
    inout ingress_intrinsic_metadata_for_deparser_t dprsr,
    inout ingress_intrinsic_metadata_for_tm_t tm
) {
    RackSched() scheduler;  // (3)

    action forward(port_t port, mac_t mac) {
        hdr.ethernet.src = ROUTER_MAC;
        hdr.ethernet.dst = mac;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        tm.bypass_egress = 1;
        tm.ucast_egress_port = port;
    }

    action discard() {
        dprsr.drop_ctl = 1;
    }

    // The hosts of examples/embedded.yaml. A real router's own control plane would fill this.
    table routes {
        key = { hdr.ipv4.dst: exact; }
        actions = { forward; discard; }
        const entries = {
            0x0a000401: forward(1, 0x02000a000401);
            0x0a000101: forward(2, 0x02000a000101);
            0x0a000102: forward(3, 0x02000a000102);
            0x0a000103: forward(4, 0x02000a000103);
            0x0a000104: forward(5, 0x02000a000104);
        }
        const default_action = discard();
        size = 5;
    }

    apply {
        // (3)
        scheduler.apply(
            hdr.racksched, meta.racksched, intr, dprsr, tm,
            hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst
        );
        if (meta.racksched.route != RACKSCHED_ROUTE_DONE) {
            if (hdr.ipv4.isValid() && hdr.ipv4.ihl == 5 && hdr.ipv4.ttl > 1) {
                routes.apply();
            } else {
                discard();
            }
        }
    }
}

control RouterDeparser(
    packet_out packet, inout headers_t hdr, in metadata_t meta,
    in ingress_intrinsic_metadata_for_deparser_t dprsr
) {
    Checksum() ipv4_checksum;
    RackSchedDeparser() scheduler;  // (4)

    apply {
        hdr.ipv4.checksum = ipv4_checksum.update({
                hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.diffserv, hdr.ipv4.total_length,
                hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.fragment, hdr.ipv4.ttl,
                hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst
            });
        packet.emit(hdr.ethernet);
        packet.emit(hdr.ipv4);
        scheduler.apply(packet, hdr.racksched, meta.racksched, hdr.ipv4.src, hdr.ipv4.dst);  // (4)
    }
}

struct nothing_t { }

parser EgressParser(
    packet_in packet, out nothing_t hdr, out nothing_t meta, out egress_intrinsic_metadata_t intr
) {
    state start {
        packet.extract(intr);
        transition accept;
    }
}

control Egress(
    inout nothing_t hdr, inout nothing_t meta,
    in egress_intrinsic_metadata_t intr,
    in egress_intrinsic_metadata_from_parser_t prsr,
    inout egress_intrinsic_metadata_for_deparser_t dprsr,
    inout egress_intrinsic_metadata_for_output_port_t port
) {
    apply { }
}

control EgressDeparser(
    packet_out packet, inout nothing_t hdr, in nothing_t meta,
    in egress_intrinsic_metadata_for_deparser_t dprsr
) {
    apply { }
}

Pipeline(
    RouterParser(), Router(), RouterDeparser(), EgressParser(), Egress(), EgressDeparser()
) pipe;
Switch(pipe) main;
