"""Turns the outcomes of probes into verdicts: which servers are down for which stock service.

A server is down after several failures in a row, and up again after one success. If every server
of a service is down, the probe is more likely wrong or blocked than all of them dead. The service
then fails open: its servers stay in.
"""

import logging
from dataclasses import dataclass
from typing import Any

from racksched.model.rack import Rack, Service
from racksched.tables.membership import Member, Membership, State

log = logging.getLogger(__name__)


@dataclass
class _History:
    """The probes of one server of one service."""

    passed: int = 0
    failed: int = 0
    failed_in_a_row: int = 0
    failure: str | None = None  # why the latest one failed


class ProbeResults:
    """The probes' histories, by service name and server address."""

    def __init__(self) -> None:
        self.failing_open: list[str] = []  # the names of services
        self._histories: dict[tuple[str, str], _History] = {}

    def record(self, service: Service, member: Member, failure: str | None) -> None:
        """Count one probe, which passed if `failure` is None."""
        history = self._histories.setdefault((service.name, member.address), _History())
        history.failure = failure
        if failure is None:
            if history.failed_in_a_row >= service.probe.failures:
                log.info("%s passes the probe of %s again", member.name, service.name)
            history.passed += 1
            history.failed_in_a_row = 0
        else:
            history.failed += 1
            history.failed_in_a_row += 1
            if history.failed_in_a_row == service.probe.failures:
                log.warning("%s fails the probe of %s: %s", member.name, service.name, failure)

    def down_pairs(self, rack: Rack, membership: Membership) -> set[tuple[int, int]]:
        """Return each (stock group, server) that must get no requests now."""
        addresses = {member.address for member in membership.members.values()}
        self._histories = {key: h for key, h in self._histories.items() if key[1] in addresses}
        down, failing_open = set(), []
        for index, service in enumerate(rack.services):
            if service.probe.kind == "none":
                continue
            whole = rack.group(index, 0).id
            servers = [each for each in membership.members.values() if whole in each.groups]
            out = [each for each in servers if self._is_down(service, whole, each, membership)]
            # A drained server is judged too, so that adding it while it is dead costs nothing.
            in_use = [each for each in servers if each.state != State.DRAINING]
            if (
                rack.health.fail_open
                and set(in_use) <= set(out)
                and any(self._has_failed(service, each) for each in in_use)
            ):
                failing_open.append(service.name)
                continue
            groups = {group.id for group in rack.groups if group.service == index}
            down |= {(group, member.id) for member in out for group in member.groups & groups}
        self._announce(failing_open)
        return down

    def _history(self, service: Service, member: Member) -> _History:
        return self._histories.get((service.name, member.address), _History())

    def _has_failed(self, service: Service, member: Member) -> bool:
        return self._history(service, member).failed_in_a_row >= service.probe.failures

    def _is_down(
        self, service: Service, group: int, member: Member, membership: Membership
    ) -> bool:
        if self._has_failed(service, member):
            return True
        # A server that was down, or has just been added, stays out until it has passed.
        was_down = member.state == State.DOWN or (group, member.id) in membership.down_pairs
        history = self._history(service, member)
        return was_down and (not history.passed or history.failure is not None)

    def _announce(self, failing_open: list[str]) -> None:
        for name in failing_open:
            if name not in self.failing_open:
                log.warning(
                    "every server of %s fails its probe, so all stay in: failing open", name
                )
        for name in self.failing_open:
            if name not in failing_open:
                log.warning("%s is no longer failing open", name)
        self.failing_open = failing_open

    def explain(self, rack: Rack, member: Member) -> dict[str, dict[str, Any]]:
        """Return, for `status`, how the member has done in each of its services' probes."""
        explained = {}
        for index, service in enumerate(rack.services):
            if service.probe.kind != "none" and rack.group(index, 0).id in member.groups:
                history = self._history(service, member)
                is_known = history.passed or self._has_failed(service, member)
                explained[service.name] = {
                    "passing": not self._has_failed(service, member) if is_known else None,
                    "failure": history.failure,
                    "passed": history.passed,
                    "failed": history.failed,
                }
        return explained
