#line 1 "last-idle.p4.j2"
// Remembers the last server to report an empty queue, and gives it the next request.
control Policy(in headers_t hdr, in metadata_t meta, inout server_t choice) {
#line 4 "last-idle.p4.j2"
    Register<bit<16>, bit<32>>(1) idle;

    RegisterAction<bit<16>, bit<32>, bit<16>>(idle) remember_alu = {
        void apply(inout bit<16> cell) {
#line 7 "last-idle.p4.j2"
            cell = meta.sender;
        }
    };
    action remember() {
        remember_alu.execute((bit<32>) (meta.group));
    }
#line 9 "last-idle.p4.j2"

    RegisterAction<bit<16>, bit<32>, bit<16>>(idle) take_alu = {
        void apply(inout bit<16> cell, out bit<16> result) {
            result = 0;
#line 11 "last-idle.p4.j2"
            result = cell;
        cell = NO_SERVER;
        }
    };
    action take() {
        choice = take_alu.execute((bit<32>) (meta.group));
    }
#line 14 "last-idle.p4.j2"

    apply {
        if (meta.load_op == LOAD_SAMPLE) {
            take();
        } else if (hdr.racksched.load == 0) {
            remember();
        }
    }
}
