"""Every control packet is confirmed or repeated."""

import pytest

from racksched import load_rack
from racksched.codegen.contract import ControlOp
from racksched.controller.control_packets import ControlChannel, control_frame
from racksched.controller.controller import Controller
from racksched.controller.device import SwitchLost
from tests.support.dataplane import BuiltinHarness

FRAMES = [control_frame(ControlOp.READ_LOAD, 0, index) for index in range(40)]
ETHERNET = 14


class Echo:
    """A CPU port that loses the packets whose places in the sequence are in `lost`."""

    def __init__(self, lost=()):
        self.lost, self.sent, self.answers = lost, [], []
        self.channel = ControlChannel(self.send, self.receive)

    def send(self, frame):
        if len(self.sent) not in self.lost:
            self.answers.append(frame)
        self.sent.append(frame)

    def receive(self, timeout):
        return self.answers.pop(0) if self.answers else None


def test_only_the_lost_packets_are_repeated_and_answers_keep_their_order():
    port = Echo(lost={3, 16, 30})
    answers = port.channel.exchange(FRAMES)
    assert [each[ETHERNET:] for each in answers] == [each[ETHERNET:] for each in FRAMES]
    assert len(port.sent) == len(FRAMES) + 3


def test_a_late_answer_does_not_confirm_the_next_packet_of_its_kind():
    port = Echo(lost=range(1, 99))
    port.answers += port.channel.exchange(FRAMES[:1])
    with pytest.raises(SwitchLost, match="answered none"):
        port.channel.exchange(FRAMES[:1])


class LossyCpuPort(BuiltinHarness):
    """A Tofino's tree of three servers with four workers each."""

    def __init__(self):
        super().__init__(load_rack(servers=3, workers=4, policy="least-outstanding"), "tofino")
        self.to_lose, self.sent, deliver = 0, 0, self.device.from_cpu

        def from_cpu(frame):
            self.sent += 1
            if self.to_lose:
                self.to_lose -= 1
            else:
                deliver(frame)

        self.device.from_cpu = from_cpu
        self.restart_controller()  # so that its registers send through the lossy port

    def restart_controller(self):
        self.controller = Controller(self.rack, self.device, clock=self.clock)

    def free(self):
        return self.controller.registers.free_workers([(0, 1), (0, 2), (0, 3)])


def test_a_lost_reset_of_the_tree_is_repeated_until_it_arrives_and_no_longer():
    switch = LossyCpuPort()
    for change, before, after in (("drain", 4, 0), ("add", 0, 4)):
        switch.to_lose, switch.sent = 2, 0
        getattr(switch.controller, change)("s2")
        assert switch.free() == [4, before, 4]
        for _ in range(3):
            switch.controller.check_health()
        assert (switch.free(), switch.sent) == ([4, after, 4], 3)


def test_a_successor_sends_the_reset_that_was_lost_and_leaves_other_counts_alone():
    switch = LossyCpuPort()
    switch.to_lose = 1
    switch.controller.drain("s2")
    switch.request(1)
    held = switch.free()
    switch.restart_controller()
    assert held[1] == 4 and switch.free() == [held[0], 0, held[2]]
