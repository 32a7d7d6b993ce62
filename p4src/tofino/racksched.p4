// RackSched for tofino: power-of-k over up to 16 servers.
//
// This is the program's outline. Each line of the `apply` below is one control, in its own file.

#include <core.p4>
#include <tna.p4>

#include "headers.p4"
#include "parser.p4"
#include "classify.p4"
#include "answer.p4"
#include "bridge.p4"
#include "load_table.p4"
#include "select.p4"
#include "req_table.p4"
#include "tally.p4"
#include "forward.p4"

control RackSched(
    inout headers_t hdr, inout metadata_t meta,
    in ingress_intrinsic_metadata_t intr,
    in ingress_intrinsic_metadata_from_parser_t prsr,
    inout ingress_intrinsic_metadata_for_deparser_t dprsr,
    inout ingress_intrinsic_metadata_for_tm_t tm
) {
    Classify() classify;
    Answer() answer;
    Bridge() bridge;
    LoadTable() load_table;
    Select() choose;
    ReqTable() req_table;
    Tally() tally;
    Forward() forward;

    apply {
        classify.apply(hdr, meta, intr, dprsr, tm);  // which group, which queue, which packet type
        answer.apply(hdr, meta, intr, dprsr, tm);    // ARP and ping
        bridge.apply(hdr, meta, intr, dprsr, tm);    // the rack's other traffic
        load_table.apply(hdr, meta);                 // a reply reports load; a first packet samples it
        choose.apply(hdr, meta);                     // the server that a new entry would name
        req_table.apply(hdr, meta);                  // remember, look up or forget the choice
        tally.apply(hdr, meta);                      // count what each server is given, and what it answers
        forward.apply(hdr, meta, intr, dprsr, tm);   // rewrite addresses and send
    }
}

#include "pipeline.p4"

// Written by `racksched generate`; change the rack file rather than this.
