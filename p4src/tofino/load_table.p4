// Holds each server's load in each queue, and gives a new request a few random candidates with
// their loads. A Tofino lets a packet touch a register only once, so there is one copy of the
// loads for each candidate, and a reply writes all the copies.

control LoadCopy(in headers_t hdr, in load_op_t op, inout candidate_t candidate) {
    Register<load_t, bit<9>>(512) loads;

    RegisterAction<load_t, bit<9>, load_t>(loads) sample_alu = {
        void apply(inout load_t cell, out load_t result) {
            result = 0;
            result = cell;
        }
    };
    action sample() {
        candidate[LOAD_BITS] = sample_alu.execute(candidate[SERVER_BITS]);
    }

    RegisterAction<load_t, bit<9>, load_t>(loads) report_alu = {
        void apply(inout load_t cell) {
            cell = hdr.racksched.load;
        }
    };
    action report() {
        report_alu.execute(candidate[SERVER_BITS]);
    }

    table access {
        key = { op: exact; }
        actions = { sample; report; @defaultonly NoAction; }
        const entries = {
            LOAD_SAMPLE: sample();
            LOAD_REPORT: report();
        }
        const default_action = NoAction();
        size = 2;
    }

    apply {
        access.apply();
    }
}

control LoadTable(inout headers_t hdr, inout metadata_t meta) {
    LoadCopy() copy_1;
    LoadCopy() copy_2;

    Random<row_t>() dice;
    action draw_row() {
        meta.row = dice.get();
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
        draw_row();
        if (meta.load_op == LOAD_SAMPLE) {
            sample.apply();
        }
        copy_1.apply(hdr, meta.load_op, meta.candidate_1);
        copy_2.apply(hdr, meta.load_op, meta.candidate_2);
    }
}

// Written by `racksched generate`; change the rack file rather than this.
