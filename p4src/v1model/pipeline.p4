// The rest of the v1model pipeline: egress, checksums and the deparser.

control NoVerify(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

control FinishCopy(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // Adjusts the L4 checksum for the new addresses (RFC 1624), so a damaged packet stays damaged.
    action adjust(inout bit<16> checksum) {
        hash(checksum, HashAlgorithm.csum16, 16w0, {
                ~checksum, ~meta.old_src, ~meta.old_dst, hdr.ipv4.src, hdr.ipv4.dst
            }, 32w0x10000);
    }

    apply {
        if (meta.floods == 1 && std.egress_port == std.ingress_port) {
            mark_to_drop(std);
        }
        if (meta.route == ROUTE_SERVER || meta.route == ROUTE_CLIENT) {
            // In UDP, 0 means that there is no checksum.
            if (hdr.udp.isValid() && hdr.udp.checksum != 0) {
                adjust(hdr.udp.checksum);
                if (hdr.udp.checksum == 0) {
                    hdr.udp.checksum = 0xffff;
                }
            }
        }
    }
}

control UpdateIpv4Checksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(meta.route == ROUTE_SERVER || meta.route == ROUTE_CLIENT, {
                hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.diffserv, hdr.ipv4.total_length,
                hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.fragment, hdr.ipv4.ttl,
                hdr.ipv4.protocol, hdr.ipv4.src, hdr.ipv4.dst
            }, hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control EmitHeaders(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(
    IngressParser(), NoVerify(), RackSched(), FinishCopy(), UpdateIpv4Checksum(), EmitHeaders()
) main;

// Written by `racksched generate`; change the rack file rather than this.
