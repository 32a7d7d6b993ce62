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
    inout headers_t hdr, in table_op_t op, in bit<32> owner, in candidate_t choice,
    in slot_index_t index, in bit<32> found_before,
    inout bit<1> settled, inout bit<32> found, inout server_t server
)(bit<32> slots, bit<8> stage, bit<32> bitmap_words) {
    register<bit<64>>(slots) keys;

    // A register of v1model holds plain bits, and starts at 0.
    action read_keys(in bit<32> at, out key_t cell) {
        bit<64> raw;
        keys.read(raw, at);
        cell.request_id = raw[63:32];
        cell.owner = raw == 0 ? SLOT_FREE : raw[31:0];
    }

    register<server_t>(slots) servers;
    // Lets the controller skip free slots, since it reads registers one packet at a time.
    register<word_t>(bitmap_words) taken;

    // Takes the slot if it is free.
    action join() {
        key_t cell;
        bit<32> result = 0;
        @atomic {
            read_keys((bit<32>) index, cell);
            if (cell.owner >= SLOT_FREE || cell.request_id == hdr.racksched.request_id) {
                result = cell.owner;
            }
            if (cell.owner >= SLOT_FREE) {
                cell.request_id = hdr.racksched.request_id;
                cell.owner = owner;
            }
            keys.write((bit<32>) index, cell.request_id ++ cell.owner);
        }
        found = result ^ owner;
    }

    // An earlier stage holds the request, so only looks for an older entry.
    action find() {
        key_t cell;
        bit<32> result = 0;
        read_keys((bit<32>) index, cell);
        if (cell.owner == owner && cell.request_id == hdr.racksched.request_id) {
            result = cell.owner;
        }
        found = result ^ owner;
        settled = 1;
    }

    // Looks for the request's entry, even a freed one.
    action recall() {
        key_t cell;
        bit<32> result = 0;
        read_keys((bit<32>) index, cell);
        if (cell.request_id == hdr.racksched.request_id) {
            result = cell.owner;
        }
        found = result ^ owner;
    }

    // Frees the slot if it is the request's.
    action release() {
        key_t cell;
        bit<32> result = 0;
        @atomic {
            read_keys((bit<32>) index, cell);
            if (cell.owner == owner && cell.request_id == hdr.racksched.request_id) {
                result = cell.owner;
                cell.owner = cell.owner | SLOT_FREE;
            }
            keys.write((bit<32>) index, cell.request_id ++ cell.owner);
        }
        found = result ^ owner;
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
    }

    action remember() {
        server = choice[ID_BITS] & SERVER_MASK;
        servers.write((bit<32>) index, server);
    }

    action look_up() {
        server_t cell;
        servers.read(cell, (bit<32>) index);
        server = cell;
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
    }

    action flip_taken() {
        bit<32> at = (bit<32>) index >> 6;
        bit<8> place = (bit<8>) index & 63;
        word_t word;
        @atomic {
            taken.read(word, at);
            taken.write(at, word ^ ((word_t) 1 << place));
        }
    }

    action scan() {
        hdr.bitmap.setValid();
        taken.read(hdr.bitmap.word_0, hdr.ctrl.index);
        taken.read(hdr.bitmap.word_1, hdr.ctrl.index + 1);
        taken.read(hdr.bitmap.word_2, hdr.ctrl.index + 2);
        taken.read(hdr.bitmap.word_3, hdr.ctrl.index + 3);
        taken.read(hdr.bitmap.word_4, hdr.ctrl.index + 4);
        taken.read(hdr.bitmap.word_5, hdr.ctrl.index + 5);
        taken.read(hdr.bitmap.word_6, hdr.ctrl.index + 6);
        taken.read(hdr.bitmap.word_7, hdr.ctrl.index + 7);
        taken.read(hdr.bitmap.word_8, hdr.ctrl.index + 8);
        taken.read(hdr.bitmap.word_9, hdr.ctrl.index + 9);
        taken.read(hdr.bitmap.word_10, hdr.ctrl.index + 10);
        taken.read(hdr.bitmap.word_11, hdr.ctrl.index + 11);
        taken.read(hdr.bitmap.word_12, hdr.ctrl.index + 12);
        taken.read(hdr.bitmap.word_13, hdr.ctrl.index + 13);
        taken.read(hdr.bitmap.word_14, hdr.ctrl.index + 14);
        taken.read(hdr.bitmap.word_15, hdr.ctrl.index + 15);
        taken.read(hdr.bitmap.word_16, hdr.ctrl.index + 16);
        taken.read(hdr.bitmap.word_17, hdr.ctrl.index + 17);
        taken.read(hdr.bitmap.word_18, hdr.ctrl.index + 18);
        taken.read(hdr.bitmap.word_19, hdr.ctrl.index + 19);
        taken.read(hdr.bitmap.word_20, hdr.ctrl.index + 20);
        taken.read(hdr.bitmap.word_21, hdr.ctrl.index + 21);
        taken.read(hdr.bitmap.word_22, hdr.ctrl.index + 22);
        taken.read(hdr.bitmap.word_23, hdr.ctrl.index + 23);
        taken.read(hdr.bitmap.word_24, hdr.ctrl.index + 24);
        taken.read(hdr.bitmap.word_25, hdr.ctrl.index + 25);
        taken.read(hdr.bitmap.word_26, hdr.ctrl.index + 26);
        taken.read(hdr.bitmap.word_27, hdr.ctrl.index + 27);
        taken.read(hdr.bitmap.word_28, hdr.ctrl.index + 28);
        taken.read(hdr.bitmap.word_29, hdr.ctrl.index + 29);
        taken.read(hdr.bitmap.word_30, hdr.ctrl.index + 30);
        taken.read(hdr.bitmap.word_31, hdr.ctrl.index + 31);
    }

    // Answers with the slot's key and server. Client ID 0 says that it is free.
    action read_slot() {
        key_t cell;
        read_keys(hdr.ctrl.index, cell);
        servers.read(hdr.ctrl.value, hdr.ctrl.index);
        hdr.racksched.request_id = cell.request_id;
        hdr.racksched.client_id = cell.owner >= SLOT_FREE ? 0 : cell.owner[CLIENT_BITS];
    }

    apply {
        @atomic {
            access_key.apply();
            access_server.apply();
        }
        if ((op == TABLE_JOIN && found >= SLOT_FREE) || (op == TABLE_RELEASE && found == OWN_ENTRY)) {
            flip_taken();
        } else if (hdr.ctrl.isValid() && hdr.ctrl.stage == stage) {
            if (hdr.ctrl.op == CONTROL_SCAN) {
                scan();
            } else if (hdr.ctrl.op == CONTROL_READ_SLOT) {
                read_slot();
            }
        }
    }
}

control ReqTable(inout headers_t hdr, inout metadata_t meta) {
    ReqStage(32768, 1, 512) stage_1;
    ReqStage(16384, 2, 256) stage_2;
    ReqStage(16384, 3, 256) stage_3;

    action hash_1() {
        bit<64> mixed = (bit<64>) (hdr.racksched.client_id ++ hdr.racksched.request_id);
        mixed = mixed * 0xf64307fa2de51067;
        meta.index_1 = (slot_index_t) mixed[63:49];  // the top bits are the best mixed
    }

    action hash_2() {
        bit<64> mixed = (bit<64>) (hdr.racksched.client_id ++ hdr.racksched.request_id);
        mixed = mixed * 0x5cb3c84265b818c5;
        meta.index_2 = (slot_index_t) mixed[63:50];  // the top bits are the best mixed
    }

    action hash_3() {
        bit<64> mixed = (bit<64>) (hdr.racksched.client_id ++ hdr.racksched.request_id);
        mixed = mixed * 0x41167b3d43a75fdf;
        meta.index_3 = (slot_index_t) mixed[63:50];  // the top bits are the best mixed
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
        // Packets that meet in the first stage, as all of one request's do, must not overtake.
        @in_order {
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
        }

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
