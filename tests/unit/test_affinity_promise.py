"""The promise of docs/operations.md, under any mix of events on a table of eight slots."""

from dataclasses import dataclass

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from racksched import load_rack
from racksched.layers import PacketType
from tests.support.dataplane import BuiltinHarness

RACK = load_rack(servers=4, spare_servers=0, req_table={"slots": 8})
NAMES = st.sampled_from([server.name for server in RACK.servers])
REQUEST_TYPES = st.sampled_from(list(PacketType)[:3])
has_requests = precondition(lambda self: self.open)


@dataclass
class Open:
    server: str
    has_entry: bool
    born: float


class Rack(RuleBasedStateMachine):
    @initialize(target_name=st.sampled_from(["v1model", "tofino"]))
    def start(self, target_name):
        self.switch = BuiltinHarness(RACK, target_name)
        self.open = {}
        self.ended = []
        self.next_id = 0

    def pick(self, number):
        return list(self.open.items())[number % len(self.open)]

    def release_from_promise(self, condition):
        self.open = {n: each for n, each in self.open.items() if not condition(each)}

    @rule(kinds=st.lists(REQUEST_TYPES, min_size=1, max_size=5))
    def begin(self, kinds):
        """Any type may come first, since what was sent before it may be lost or late."""
        for kind in kinds:
            self.next_id += 1
            if server := self.switch.request(self.next_id, kind):
                has_entry = self.next_id in self.switch.entries()
                self.open[self.next_id] = Open(server, has_entry, self.switch.clock.now)

    @has_requests
    @rule(number=st.integers(0, 99), kind=REQUEST_TYPES)
    def another_packet(self, number, kind):
        request_id, request = self.pick(number)
        if kind != PacketType.FIRST or request.has_entry:
            assert self.switch.request(request_id, kind) == request.server

    @has_requests
    @rule(number=st.integers(0, 99), load=st.integers(0, 3), lost=st.booleans())
    def reply(self, number, load, lost):
        request_id, request = self.pick(number)
        if not lost:
            self.switch.reply(request.server, request_id, load=load)
            assert request_id not in self.switch.entries()
            self.ended.append((self.open.pop(request_id).server, request_id))

    @precondition(lambda self: self.ended)
    @rule(number=st.integers(0, 99))
    def duplicate_reply(self, number):
        self.switch.reply(*self.ended[number % len(self.ended)])

    @rule(change=st.sampled_from(["add", "drain", "remove"]), name=NAMES)
    def change_membership(self, change, name):
        controller = self.switch.controller
        if change == "add" or name in (
            each.name for each in controller.membership.members.values()
        ):
            getattr(controller, change)(name)
        for _ in range(2):
            for server in RACK.servers:
                self.switch.reply(server.name, 0, PacketType.REPORT)
            controller.check_health()
        self.release_from_promise(lambda request: not request.has_entry)

    @rule(seconds=st.sampled_from([0, 1, 3]))
    def sweep(self, seconds):
        self.switch.clock.now = now = self.switch.clock.now + seconds
        self.release_from_promise(lambda request: now - request.born >= RACK.timing.deadline)
        self.switch.controller.finish_departures()
        self.switch.controller.sweep()
        assert {n for n, each in self.open.items() if each.has_entry} <= set(self.switch.entries())


Rack.TestCase.settings = settings(max_examples=40, stateful_step_count=40)
TestRequestsKeepTheirServer = Rack.TestCase
