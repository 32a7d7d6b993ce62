// Headers, constants and the metadata that the controls pass along.

typedef bit<9> port_t;
typedef bit<48> mac_t;
typedef bit<32> address_t;
typedef bit<16> server_t;
typedef bit<16> load_t;
typedef bit<1> group_t;
typedef bit<9> row_t;
typedef bit<15> slot_index_t;

// A server that a request might go to. The smaller of two candidates is the less loaded, and a
// tie goes to the earlier place in the sample, which is random.
typedef bit<32> candidate_t;
#define LOAD_BITS 31:16
#define PLACE_BITS 15:9
#define SERVER_BITS 8:0
#define ID_BITS 15:0  // the place and the server, as wide as a server_t

const server_t NO_SERVER = 0;
const server_t SERVER_MASK = 0x1ff;
const mac_t SWITCH_MAC = 0x020000000001;

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_ARP = 0x0806;
const bit<16> ETHERTYPE_VLAN = 0x8100;
const bit<16> ETHERTYPE_CONTROL = 0x88b5;
const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY = 2;
const bit<8> PROTOCOL_UDP = 17;

const bit<8> PROTOCOL_ICMP = 1;
const bit<16> ICMP_ECHO = 0x0800;  // the type and the code
const bit<16> ICMP_ECHO_REPLY = 0;
const bit<16> ICMP_WOULD_CARRY = 0xf800;  // a checksum with these bits, when ICMP_ECHO is added

const bit<8> TYPE_FIRST = 1;
const bit<8> TYPE_LATER = 2;
const bit<8> TYPE_RETRY = 3;
const bit<8> TYPE_REPLY = 4;
const bit<8> TYPE_REPLY_KEEP = 5;
const bit<8> TYPE_REPORT = 6;
#define FROM_SERVER_BIT 2:2  // of the type

const bit<8> STATUS_OK = 0;
const bit<8> STATUS_ERROR = 1;
const bit<8> STATUS_OVERLOADED = 2;
const bit<8> STATUS_EXPIRED = 3;

// What a packet does to the ReqTable.
typedef bit<3> table_op_t;
const table_op_t TABLE_NONE = 0;
const table_op_t TABLE_JOIN = 1;     // follow the request's entry, or make one
const table_op_t TABLE_RECALL = 2;   // follow its entry, even a freed one
const table_op_t TABLE_RELEASE = 3;  // free its entry
#define CLIENT_BITS 15:0  // of a slot's owner

// What a packet does with the servers' loads.
typedef bit<3> load_op_t;
const load_op_t LOAD_NONE = 0;
const load_op_t LOAD_SAMPLE = 1;
const load_op_t LOAD_REPORT = 2;

// Where a packet goes.
typedef bit<2> route_t;
const route_t ROUTE_PLAIN = 0;
const route_t ROUTE_SERVER = 1;
const route_t ROUTE_CLIENT = 2;
const route_t ROUTE_DONE = 3;  // nothing is left to forward

// What became of a packet, as an index into the event counter. 0 is ordinary traffic.
typedef bit<4> event_t;
const event_t EVENT_FIRST = 1;
const event_t EVENT_LATER = 2;
const event_t EVENT_RETRY = 3;
const event_t EVENT_REPLY = 4;
const event_t EVENT_REPORT = 5;
const event_t EVENT_OVERFLOW = 7;
const event_t EVENT_REJECTED = 8;
const event_t EVENT_FORGED = 9;
const event_t EVENT_UNROUTABLE = 10;
const event_t EVENT_CONTROL = 11;
const event_t EVENT_RECLAIMED = 12;
const event_t EVENT_FILTERED = 14;
const event_t EVENT_RELAYED = 15;

// What a server's packet tells of its work. 0 is nothing.
typedef bit<3> result_t;
const result_t RESULT_HEARTBEAT = 1;
const result_t RESULT_SERVED = 2;
const result_t RESULT_FAILED = 3;
const result_t RESULT_REFUSED = 4;
const result_t RESULT_EXPIRED = 5;

// What the controller can ask in a packet.
const bit<8> CONTROL_RECLAIM = 1;

header ethernet_h {
    mac_t dst;
    mac_t src;
    bit<16> ether_type;
}

header vlan_h {
    bit<16> tag;
    bit<16> ether_type;
}

header arp_h {
    bit<16> hardware_type;
    bit<16> protocol_type;
    bit<8> hardware_size;
    bit<8> protocol_size;
    bit<16> opcode;
    mac_t sender_mac;
    address_t sender_address;
    mac_t target_mac;
    address_t target_address;
}

header ipv4_h {
    bit<4> version;
    bit<4> ihl;
    bit<8> diffserv;
    bit<16> total_length;
    bit<16> identification;
    bit<2> flags;
    bit<14> fragment;  // more-fragments and the offset
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    address_t src;
    address_t dst;
}

header icmp_h {
    bit<16> type_and_code;
    bit<16> checksum;
}

// The start of a UDP or TCP header.
header ports_h {
    bit<16> src;
    bit<16> dst;
}

header udp_h {
    bit<16> length;
    bit<16> checksum;
}

header racksched_h {
    bit<8> version;           // wire format version
    bit<8> type;              // packet type
    bit<8> flags;             // idle, leaving, deadline, selective, numbered; bit 7: counted
    bit<8> status;            // a reply's outcome
    bit<8> service;           // position in the rack's services, from 0
    bit<8> locality;          // position in the rack's localities, from 1; 0 is anywhere
    bit<8> queue;             // position in the rack's queues, from 0
    bit<8> hand_backs;        // times this request was given back; from 128, a retry's number
    bit<16> client_id;        // from the rack file; never 0
    bit<16> load;             // a reply's or report's load; a request's deadline
    bit<32> request_id;       // not reused by its client within max_age
    bit<16> packet_index;     // position in the request or reply, from 0
    bit<16> packet_count;     // packets in the request or reply
    bit<8> step_index;        // position among requests that share this ID, from 0
    bit<8> step_count;        // requests that share this ID
    bit<16> client_port;      // the client's port; or a stamp, first wanted packet or execution
    bit<32> client_address;   // the client's IPv4 address; or a mask of wanted packets
}

// From the controller. A racksched_h follows, which carries a request's key.
header control_h {
    bit<8> op;      // what to do
    bit<8> stage;   // which ReqTable stage, from 1
    bit<16> value;  // the answer: a server or a load
    bit<32> index;  // which slot, bitmap word or load
}

struct headers_t {
    ethernet_h ethernet;
    vlan_h vlan;
    control_h ctrl;
    arp_h arp;
    ipv4_h ipv4;
    icmp_h icmp;
    ports_h ports;
    udp_h udp;
    racksched_h racksched;
}

struct metadata_t {
    table_op_t table_op;
    load_op_t load_op;
    route_t route;
    event_t event;
    result_t result;
    group_t group;            // the servers of one service and locality
    row_t row;                // of the sampling table, drawn at random
    address_t anycast;        // that a reply will seem to come from
    server_t sender;          // if the packet comes from a server
    candidate_t candidate_1;
    candidate_t candidate_2;
    row_t bucket;             // the hash of the request's key
    candidate_t fallback;     // that bucket's server
    candidate_t choice;       // the server that a new entry would name
    bit<32> owner;            // the client ID, as a slot holds it
    bit<1> settled;           // an earlier ReqTable stage holds this request
    slot_index_t index_1;
    bit<32> found_1;
    server_t server_1;
    slot_index_t index_2;
    bit<32> found_2;
    server_t server_2;
    slot_index_t index_3;
    bit<32> found_3;
    server_t server_3;
    server_t server;          // where the request goes
    bit<16> residual;         // the L4 checksum less the addresses
    bool update_ipv4;         // which checksums the deparser mends
    bool update_udp;
}

// Written by `racksched generate`; change the rack file rather than this.
