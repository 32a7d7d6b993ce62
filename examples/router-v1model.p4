// A small IPv4 router for v1model, with RackSched's scheduler inside it. The numbers mark all that
// the scheduler adds, and are the steps of docs/embedding.md. Beside this file, first run:
//
//     racksched generate embedded.yaml --embed --out scheduler

#include <core.p4>
#include <v1model.p4>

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
    packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std
) {
    state start {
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

control Router(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    RackSched() scheduler;  // (3)

    action forward(port_t port, mac_t mac) {
        hdr.ethernet.src = ROUTER_MAC;
        hdr.ethernet.dst = mac;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        std.egress_spec = port;
    }

    action discard() {
        mark_to_drop(std);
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
    }

    apply {
        // (3)
        scheduler.apply(
            hdr.racksched, meta.racksched, std, hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst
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

control NoVerify(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

control NoEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply { }
}

control UpdateChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ipv4.isValid(), {
                hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.diffserv, hdr.ipv4.total_length,
                hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.fragment, hdr.ipv4.ttl,
                hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst
            }, hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control RouterDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.ethernet);
        packet.emit(hdr.ipv4);
        packet.emit(hdr.racksched);  // (4)
    }
}

V1Switch(RouterParser(), NoVerify(), Router(), NoEgress(), UpdateChecksum(), RouterDeparser()) main;
