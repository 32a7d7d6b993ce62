"""What clients and servers share: the wire format, and the sockets and event loop that carry it.

`wire` defines the header, and `tuning` the figures that the Python and the C ends must agree on.
`layers`, `scapy_endpoint` and `tcp` import Scapy, which is under the GPL. The others do not.
"""
