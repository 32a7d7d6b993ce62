// The rest of the TNA pipeline: the deparser with its checksums, and an egress that is bypassed.

control IngressDeparser(
    packet_out packet, inout headers_t hdr, in metadata_t meta,
    in ingress_intrinsic_metadata_for_deparser_t dprsr
) {
    Checksum() ipv4_checksum;
    Checksum() udp_checksum;

    apply {
        if (meta.update_ipv4) {
            hdr.ipv4.checksum = ipv4_checksum.update({
                    hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.diffserv, hdr.ipv4.total_length,
                    hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.fragment, hdr.ipv4.ttl,
                    hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst
                });
        }
        if (meta.update_udp) {
            hdr.udp.checksum = udp_checksum.update({
                    hdr.ipv4.src, hdr.ipv4.dst, meta.residual
                }, true);
        }
        packet.emit(hdr);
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
    IngressParser(), RackSched(), IngressDeparser(), EgressParser(), Egress(), EgressDeparser()
) pipe;
Switch(pipe) main;
