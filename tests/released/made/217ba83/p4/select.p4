// Only a request's first packet is scheduled. Any other that finds no entry goes by the hash of
// its key, so that all such packets agree.

control Select(in headers_t hdr, inout metadata_t meta) {
    action hash_bucket() {
        bit<64> mixed = (bit<64>) (hdr.racksched.client_id ++ hdr.racksched.request_id);
        mixed = mixed * 0x4b1239300d3e1f29;
        meta.bucket = (row_t) mixed[63:56];  // the top bits are the best mixed
    }

    action set_fallback(server_t server) {
        meta.fallback = (candidate_t) server;
    }

    // A membership change moves only the buckets that it must.
    table buckets {
        key = {
            meta.group: exact @name("group");
            meta.bucket: exact @name("row");
        }
        actions = { set_fallback; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 256;
    }

    apply {
        if (meta.route == ROUTE_SERVER) {
            hash_bucket();
            buckets.apply();
            if (meta.load_op != LOAD_SAMPLE) {
                meta.choice = meta.fallback;
            } else {
                meta.choice = meta.candidate_1 < meta.candidate_2 ? meta.candidate_1 : meta.candidate_2;
            }
        }
    }
}
