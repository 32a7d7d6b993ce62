// A stack of idle workers for each group and queue. Nobody counts tokens: a lost one comes back
// through sampling, and a spare one dies on a busy server.

const bit<16> STACK_DEPTH = 127;
#define DEPTH_BITS 6:0
#define WORKER_IS_IDLE 0x1 &&& 0x1  // matches the flags

control Hint(in headers_t hdr, inout metadata_t meta) {
    register<bit<16>>(8) tops;
    register<server_t>(1024) tokens;

    // Both give the token's place, from 1, or 0 if the stack is full or empty.
    action push() {
        bit<16> cell;
        bit<16> result = 0;
        @atomic {
            tops.read(cell, (bit<32>) meta.pool);
            if (cell < STACK_DEPTH) {
                cell = cell + 1;
                result = cell;
            }
            tops.write((bit<32>) meta.pool, cell);
        }
        meta.stack_top = result;
    }

    action pop() {
        bit<16> cell;
        bit<16> result = 0;
        @atomic {
            tops.read(cell, (bit<32>) meta.pool);
            result = cell;
            cell = cell |-| 1;
            tops.write((bit<32>) meta.pool, cell);
        }
        meta.stack_top = result;
    }

    table move_top {
        key = {
            meta.load_op: ternary;
            hdr.racksched.flags: ternary;
            hdr.racksched.status: ternary;
        }
        actions = { push; pop; NoAction; }
        const entries = {
            (LOAD_SAMPLE, _, _): pop();
            (_, _, STATUS_ERROR): NoAction();  // or a server that fails at once would stay on top
            (LOAD_REPORT, WORKER_IS_IDLE, _): push();
        }
        const default_action = NoAction();
    }

    action leave_hint() {
        tokens.write((bit<32>) (meta.pool ++ meta.stack_top[DEPTH_BITS]), meta.sender);
    }

    action take_hint() {
        server_t cell;
        tokens.read(cell, (bit<32>) (meta.pool ++ meta.stack_top[DEPTH_BITS]));
        meta.hint = cell;
    }

    table access {
        key = { meta.load_op: exact; }
        actions = { take_hint; leave_hint; @defaultonly NoAction; }
        const entries = {
            LOAD_SAMPLE: take_hint();
            LOAD_REPORT: leave_hint();
        }
        const default_action = NoAction();
    }

    action accept_hint() {
        meta.hint_is_active = 1;
    }

    // A server that is out of the group, or has only just joined it, is passed over.
    table active {
        key = {
            meta.group: exact @name("group");
            meta.hint: exact @name("server");
        }
        actions = { accept_hint; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 20;
    }

    apply {
        move_top.apply();
        if (meta.stack_top != 0) {
            access.apply();
        }
        if (meta.hint != NO_SERVER) {
            active.apply();
        }
    }
}
