// Counts what each server is given and what it answers. The controller judges its health by these.

#define LEAVING_BIT 1:1  // of the flags

control Tally(in headers_t hdr, inout metadata_t meta) {
    // Requests that each server was given, each counted once however many packets it has.
    Counter<bit<64>, server_t>(17, CounterType_t.PACKETS) scheduled;
    // Each server's packets, with and without the flag that says that it is leaving.
    Counter<bit<64>, bit<10>>(34, CounterType_t.PACKETS) heard;
    // Each server's packets, by result.
    Counter<bit<64>, bit<12>>(136, CounterType_t.PACKETS) results;

    action set_result(result_t result) {
        meta.result = result;
    }

    table judge {
        key = {
            hdr.racksched.type: ternary;
            hdr.racksched.status: ternary;
        }
        actions = { set_result; @defaultonly NoAction; }
        const entries = {
            (TYPE_REPLY, STATUS_OK): set_result(RESULT_SERVED);
            (TYPE_REPORT, _): set_result(RESULT_HEARTBEAT);
            (_, STATUS_ERROR): set_result(RESULT_FAILED);
            (_, STATUS_OVERLOADED): set_result(RESULT_REFUSED);
            (_, STATUS_EXPIRED): set_result(RESULT_EXPIRED);
        }
        const default_action = NoAction();
        size = 5;
    }

    apply {
        if (meta.sender != NO_SERVER) {
            judge.apply();
            heard.count(meta.sender[SERVER_BITS] ++ hdr.racksched.flags[LEAVING_BIT]);
            results.count(meta.sender[SERVER_BITS] ++ meta.result);
        }
        if (meta.load_op == LOAD_SAMPLE) {
            scheduled.count(meta.server);
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
