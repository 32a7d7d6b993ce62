"""The protocol as a Scapy layer.

`IP(dst=anycast) / UDP() / RackSched(request_id=7)` crafts a request. Packets on the default port
are dissected on their own; call `bind_port` for a rack that uses another.
"""

from racksched.protocol.layers import RackSched, bind_port
from racksched.protocol.wire import FLAG_IDLE, PacketType, Status

__all__ = ["FLAG_IDLE", "PacketType", "RackSched", "Status", "bind_port"]
