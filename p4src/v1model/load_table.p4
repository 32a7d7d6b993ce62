// Holds each server's load in each queue, and gives a new request a few random candidates with
// their loads. A Tofino lets a packet touch a register only once, so there is one copy of the
// loads for each candidate, and a reply writes all the copies.

control LoadCopy(in headers_t hdr, in load_op_t op, inout candidate_t candidate) {
    register<load_t>(512) loads;

    action sample() {
        load_t cell;
        loads.read(cell, (bit<32>) candidate[SERVER_BITS]);
        candidate[LOAD_BITS] = cell;
    }

    action report() {
        loads.write((bit<32>) candidate[SERVER_BITS], hdr.racksched.load);
    }

    table access {
        key = { op: exact; }
        actions = { sample; report; @defaultonly NoAction; }
        const entries = {
            LOAD_SAMPLE: sample();
            LOAD_REPORT: report();
        }
        const default_action = NoAction();
    }

    apply {
        access.apply();
        if (hdr.ctrl.isValid() && hdr.ctrl.op == CONTROL_READ_LOAD) {
            load_t load;
            loads.read(load, hdr.ctrl.index);
            candidate[LOAD_BITS] = load;
        }
    }
}

control LoadTable(inout headers_t hdr, inout metadata_t meta) {
    LoadCopy() copy_1;
    LoadCopy() copy_2;

    action draw_row() {
        random(meta.row, (row_t) 0, (row_t) 511);
    }

    action set_candidates(bit<9> server_1, bit<9> server_2) {
        meta.candidate_1[SERVER_BITS] = server_1;
        meta.candidate_1[PLACE_BITS] = 1;
        meta.candidate_2[SERVER_BITS] = server_2;
        meta.candidate_2[PLACE_BITS] = 2;
    }

    // The controller fills each row with distinct servers, and gives each its share of the rows.
    table sample {
        key = {
            meta.group: exact @name("group");
            meta.row: exact @name("row");
        }
        actions = { set_candidates; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 512;
    }

    apply {
        if (meta.load_op == LOAD_SAMPLE) {
            draw_row();
            sample.apply();
        }
        copy_1.apply(hdr, meta.load_op, meta.candidate_1);
        copy_2.apply(hdr, meta.load_op, meta.candidate_2);
        if (hdr.ctrl.isValid()) {
            hdr.ctrl.value = meta.candidate_1[LOAD_BITS];
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
