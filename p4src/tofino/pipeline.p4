// The rest of the TNA pipeline: the deparser with its checksums, and an egress that is bypassed.

// A register's result cannot be combined with a field that is split over containers.
@pa_container_size("ingress", "meta.owner", 32)
@pa_container_size("ingress", "meta.found_1", 32)
@pa_container_size("ingress", "meta.found_2", 32)
@pa_container_size("ingress", "meta.found_3", 32)
// Two tables that write one container cannot share a stage, so these fields get one each. The
// last are the compiler's own, for the checksums.
@pa_solitary("ingress", "meta.table_op")
@pa_solitary("ingress", "meta.load_op")
@pa_solitary("ingress", "meta.route")
@pa_solitary("ingress", "meta.event")
@pa_solitary("ingress", "meta.result")
@pa_solitary("ingress", "meta.group")
@pa_solitary("ingress", "meta.row")
@pa_solitary("ingress", "meta.anycast")
@pa_solitary("ingress", "meta.sender")
@pa_solitary("ingress", "meta.candidate_1")
@pa_solitary("ingress", "meta.candidate_2")
@pa_solitary("ingress", "meta.bucket")
@pa_solitary("ingress", "meta.fallback")
@pa_solitary("ingress", "meta.choice")
@pa_solitary("ingress", "meta.owner")
@pa_solitary("ingress", "meta.settled")
@pa_solitary("ingress", "meta.index_1")
@pa_solitary("ingress", "meta.found_1")
@pa_solitary("ingress", "meta.server_1")
@pa_solitary("ingress", "meta.index_2")
@pa_solitary("ingress", "meta.found_2")
@pa_solitary("ingress", "meta.server_2")
@pa_solitary("ingress", "meta.index_3")
@pa_solitary("ingress", "meta.found_3")
@pa_solitary("ingress", "meta.server_3")
@pa_solitary("ingress", "meta.server")
@pa_solitary("ingress", "meta.update_ipv4")
@pa_solitary("ingress", "meta.update_udp")
@pa_solitary("ingress", "hdr.ipv4.checksum.$deparse_original_csum")
@pa_solitary("ingress", "hdr.ipv4.checksum.$deparse_updated_csum_0")
@pa_solitary("ingress", "hdr.udp.checksum.$deparse_original_csum")
@pa_solitary("ingress", "hdr.udp.checksum.$deparse_updated_csum_0")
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

// Written by `racksched generate`; change the rack file rather than this.
