// Chooses the server that the ReqTable will remember if this packet makes a new entry.
//
// Only a request's first packet is scheduled by load. Any other packet that finds no entry goes by
// the hash of its key, so that all such packets of one request reach the same server.

control Select(in headers_t hdr, inout metadata_t meta) {
    CRCPolynomial<bit<32>>(0x814141ab, false, false, false, 0, 0) hash_bucket_polynomial;
    Hash<bit<9>>(HashAlgorithm_t.CUSTOM, hash_bucket_polynomial) hash_bucket_crc;
    action hash_bucket() {
        meta.bucket = (row_t) hash_bucket_crc.get({hdr.racksched.client_id, hdr.racksched.request_id});
    }

    action set_fallback(server_t server) {
        meta.fallback = (candidate_t) server;
    }

    // When a server joins or leaves, the controller moves only the buckets that it must.
    table buckets {
        key = {
            meta.group: exact @name("group");
            meta.bucket: exact @name("row");
        }
        actions = { set_fallback; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 512;
    }

    apply {
        hash_bucket();
        buckets.apply();
        if (meta.load_op != LOAD_SAMPLE) {
            meta.choice = meta.fallback;
        } else {
            meta.choice = min(meta.candidate_1, meta.candidate_2);
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
