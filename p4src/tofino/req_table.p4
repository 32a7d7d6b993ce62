// Keeps the packets of a request on one server.
//
// Whichever packet comes first takes the first free slot among the stages. A later one may find
// an earlier stage freed and take that too, so the deepest entry, which is the oldest, decides.
// A freed slot keeps its key, and answers retries until it is reused.

const bit<32> SLOT_FREE = 0x10000;

struct key_t {
    bit<32> request_id;
    bit<32> owner;  // the client ID, with SLOT_FREE once the request has ended
}

// A stage's `found` is the slot's owner XOR the packet's, which these patterns tell apart.
#define FOUND_BITS 16:0  // the client ID and SLOT_FREE
#define OWN_ENTRY 0
#define OWN_ENTRY_EVEN_FREED 0 &&& 0xffff
#define ANY_FREE_SLOT 0x10000 &&& 0x10000

control ReqStage(
    in headers_t hdr, in table_op_t op, in bit<32> owner, in candidate_t choice,
    in slot_index_t index, in bit<32> found_before,
    inout bit<1> settled, inout bit<32> found, inout server_t server
)(bit<32> slots) {
    Register<key_t, slot_index_t>(slots, {0, SLOT_FREE}) keys;
    Register<server_t, slot_index_t>(slots) servers;

    // Takes the slot if it is free.
    RegisterAction<key_t, slot_index_t, bit<32>>(keys) join_alu = {
        void apply(inout key_t cell, out bit<32> result) {
            result = 0;
            if (cell.owner >= SLOT_FREE || cell.request_id == hdr.racksched.request_id) {
                result = cell.owner;
            }
            if (cell.owner >= SLOT_FREE) {
                cell.request_id = hdr.racksched.request_id;
                cell.owner = owner;
            }
        }
    };
    action join() {
        found = join_alu.execute(index) ^ owner;
    }

    // An earlier stage holds the request, so only looks for an older entry.
    RegisterAction<key_t, slot_index_t, bit<32>>(keys) find_alu = {
        void apply(inout key_t cell, out bit<32> result) {
            result = 0;
            if (cell.owner == owner && cell.request_id == hdr.racksched.request_id) {
                result = cell.owner;
            }
        }
    };
    action find() {
        found = find_alu.execute(index) ^ owner;
        settled = 1;
    }

    // Looks for the request's entry, even a freed one.
    RegisterAction<key_t, slot_index_t, bit<32>>(keys) recall_alu = {
        void apply(inout key_t cell, out bit<32> result) {
            result = 0;
            if (cell.request_id == hdr.racksched.request_id) {
                result = cell.owner;
            }
        }
    };
    action recall() {
        found = recall_alu.execute(index) ^ owner;
    }

    // Frees the slot if it is the request's.
    RegisterAction<key_t, slot_index_t, bit<32>>(keys) release_alu = {
        void apply(inout key_t cell, out bit<32> result) {
            result = 0;
            if (cell.owner == owner && cell.request_id == hdr.racksched.request_id) {
                result = cell.owner;
                cell.owner = cell.owner | SLOT_FREE;
            }
        }
    };
    action release() {
        found = release_alu.execute(index) ^ owner;
    }

    table access_key {
        key = {
            op: ternary;
            settled: ternary;
            found_before[FOUND_BITS]: ternary @name("found_before");
        }
        actions = { join; find; recall; release; @defaultonly NoAction; }
        const entries = {
            (TABLE_JOIN, 1, _): find();
            (TABLE_JOIN, _, OWN_ENTRY): find();
            (TABLE_JOIN, _, ANY_FREE_SLOT): find();
            (TABLE_JOIN, _, _): join();
            (TABLE_RECALL, _, _): recall();
            (TABLE_RELEASE, _, _): release();
        }
        const default_action = NoAction();
        size = 6;
    }

    RegisterAction<server_t, slot_index_t, server_t>(servers) remember_alu = {
        void apply(inout server_t cell, out server_t result) {
            result = 0;
            cell = choice[ID_BITS] & SERVER_MASK;
            result = cell;
        }
    };
    action remember() {
        server = remember_alu.execute(index);
    }

    RegisterAction<server_t, slot_index_t, server_t>(servers) look_up_alu = {
        void apply(inout server_t cell, out server_t result) {
            result = 0;
            result = cell;
        }
    };
    action look_up() {
        server = look_up_alu.execute(index);
    }

    table access_server {
        key = {
            op: ternary;
            found[FOUND_BITS]: ternary @name("found");
        }
        actions = { remember; look_up; @defaultonly NoAction; }
        const entries = {
            (TABLE_JOIN, ANY_FREE_SLOT): remember();
            (TABLE_JOIN, OWN_ENTRY): look_up();
            (TABLE_RECALL, OWN_ENTRY_EVEN_FREED): look_up();
        }
        const default_action = NoAction();
        size = 3;
    }

    apply {
        access_key.apply();
        access_server.apply();
    }
}

control ReqTable(inout headers_t hdr, inout metadata_t meta) {
    ReqStage(32768) stage_1;
    ReqStage(16384) stage_2;
    ReqStage(16384) stage_3;

    CRCPolynomial<bit<32>>(0x04c11db7, false, false, false, 0, 0) hash_1_polynomial;
    Hash<bit<15>>(HashAlgorithm_t.CUSTOM, hash_1_polynomial) hash_1_crc;
    action hash_1() {
        meta.index_1 = (slot_index_t) hash_1_crc.get({hdr.racksched.client_id, hdr.racksched.request_id});
    }

    CRCPolynomial<bit<32>>(0x1edc6f41, false, false, false, 0, 0) hash_2_polynomial;
    Hash<bit<14>>(HashAlgorithm_t.CUSTOM, hash_2_polynomial) hash_2_crc;
    action hash_2() {
        meta.index_2 = (slot_index_t) hash_2_crc.get({hdr.racksched.client_id, hdr.racksched.request_id});
    }

    CRCPolynomial<bit<32>>(0xa833982b, false, false, false, 0, 0) hash_3_polynomial;
    Hash<bit<14>>(HashAlgorithm_t.CUSTOM, hash_3_polynomial) hash_3_crc;
    action hash_3() {
        meta.index_3 = (slot_index_t) hash_3_crc.get({hdr.racksched.client_id, hdr.racksched.request_id});
    }

    action use_fallback() {
        meta.server = meta.fallback[ID_BITS];
    }

    // Marks a server that an operator took out, so that a new controller leaves it out.
    action draining() { }

    // A request leaves its server only if that is no longer one of the group.
    table member {
        key = {
            meta.group: exact @name("group");
            meta.server: exact @name("server");
        }
        actions = { NoAction; draining; @defaultonly use_fallback; }
        const default_action = use_fallback();
        size = 16;
    }

    apply {
        hash_1();
        hash_2();
        hash_3();

        // Each stage is told what the one before it found. The first is given the packet's own
        // owner, which is never 0 and never free, and so reads as "held by another request".
        stage_1.apply(
            hdr, meta.table_op, meta.owner, meta.choice, meta.index_1,
            meta.owner, meta.settled, meta.found_1, meta.server_1
        );
        stage_2.apply(
            hdr, meta.table_op, meta.owner, meta.choice, meta.index_2,
            meta.found_1, meta.settled, meta.found_2, meta.server_2
        );
        stage_3.apply(
            hdr, meta.table_op, meta.owner, meta.choice, meta.index_3,
            meta.found_2, meta.settled, meta.found_3, meta.server_3
        );

        if (meta.server_3 != NO_SERVER) {
            meta.server = meta.server_3;
        } else if (meta.server_2 != NO_SERVER) {
            meta.server = meta.server_2;
        } else if (meta.server_1 != NO_SERVER) {
            meta.server = meta.server_1;
        } else if (meta.event == EVENT_FIRST && meta.fallback[ID_BITS] != NO_SERVER) {
            meta.event = EVENT_OVERFLOW;
        } else if (meta.event == EVENT_CONTROL && meta.table_op == TABLE_RELEASE) {
            if (meta.found_1[FOUND_BITS] == OWN_ENTRY) {
                meta.event = EVENT_RECLAIMED;
            } else if (meta.found_2[FOUND_BITS] == OWN_ENTRY) {
                meta.event = EVENT_RECLAIMED;
            } else if (meta.found_3[FOUND_BITS] == OWN_ENTRY) {
                meta.event = EVENT_RECLAIMED;
            }
        }
        if (meta.route == ROUTE_SERVER) {
            member.apply();
        }
    }
}

// Written by `racksched generate`; change the rack file rather than this.
