// The user's policy may name a server for a first packet, and sees what servers say.

#include "pick.p4"

control Hint(in headers_t hdr, inout metadata_t meta) {
    Policy() policy;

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
        size = 12;
    }

    apply {
        if (meta.load_op != LOAD_NONE) {
            server_t choice = NO_SERVER;
            policy.apply(hdr, meta, choice);
            meta.hint = choice;
        }
        active.apply();
    }
}
