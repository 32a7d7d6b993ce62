// Counts what each server is given and what it answers. The controller judges its health by these.

#define LEAVING_BIT 1:1  // of the flags

control Tally(in headers_t hdr, inout metadata_t meta) {
    // Requests that each server was given, each counted once however many packets it has.
    counter(17, CounterType.packets) scheduled;
    // Each server's packets, with and without the flag that says that it is leaving.
    counter(34, CounterType.packets) heard;
    // Each server's packets, by result.
    counter(136, CounterType.packets) results;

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
    }

    apply {
        if (meta.sender != NO_SERVER) {
            judge.apply();
            heard.count((bit<32>) (meta.sender[SERVER_BITS] ++ hdr.racksched.flags[LEAVING_BIT]));
            results.count((bit<32>) (meta.sender[SERVER_BITS] ++ meta.result));
        }
        if (meta.load_op == LOAD_SAMPLE) {
            scheduled.count((bit<32>) meta.server);
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
