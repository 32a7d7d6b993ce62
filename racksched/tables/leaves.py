"""Where each server stands in the counting tree of `least-outstanding`.

Each node of the tree evens out its two halves, so a queue that forms is shared by halves, whatever
their sizes. Comparing in proportion would take a multiplication, which a Tofino lacks. Servers are
therefore placed so that the halves are as nearly equal as can be: large ones near the root, and
small ones together further down. A server's ID is its leaf plus one, so this costs no packet
anything. The lowest bit of a leaf is the first turn from the root.
"""

from collections.abc import Mapping, Sequence

from racksched.model.rack import Rack


def server_ids(rack: Rack, capacity: int) -> list[int]:
    """Return the ID of each of the rack's servers, in a program that has room for `capacity`.

    They count from 1 unless the rack has a tree and its servers differ in size.
    """
    sizes = {position: server.capacity for position, server in enumerate(rack.servers)}
    has_tree = rack.policy == "least-outstanding" and rack.own_services
    if not has_tree or len(set(sizes.values())) == 1:
        return [position + 1 for position in sizes]
    leaves = _place(sizes, range(capacity))
    return [leaves[position] + 1 for position in sizes]


def _place(sizes: Mapping[int, float], leaves: Sequence[int]) -> dict[int, int]:
    """Give each server one of the `leaves` of a subtree, whose halves are every other one."""
    if len(sizes) == 1:
        return dict.fromkeys(sizes, leaves[0])
    left_leaves, right_leaves = leaves[0::2], leaves[1::2]
    largest_first = sorted(sizes, key=lambda server: -sizes[server])
    total = sum(sizes.values())

    def imbalance(cut: int) -> float:
        return abs(total - 2 * sum(sizes[server] for server in largest_first[:cut]))

    # The larger servers go right, since the left has the extra leaf if there is one.
    fewest = max(1, len(sizes) - len(left_leaves))
    most = min(len(sizes) - 1, len(right_leaves))
    cut = min(range(fewest, most + 1), key=imbalance)
    larger = {server: sizes[server] for server in largest_first[:cut]}
    smaller = {server: sizes[server] for server in largest_first[cut:]}
    return _place(larger, right_leaves) | _place(smaller, left_leaves)
