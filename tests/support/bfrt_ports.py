"""The rules that P4 Studio's driver holds a Tofino 1's ports to."""

PIPES, CPU_PORT = 4, 320
_LANES = {"10G": 1, "25G": 1, "40G": 4, "50G": 2, "100G": 4}


def device_port(connector, channel):
    """Sixteen connectors to a pipe, starting in pipe 1."""
    return (1 + (connector - 1) // 16) % PIPES << 7 | (connector - 1) % 16 * 4 + channel


class Ports:
    """As on the chip's model, every channel starts as a port at 10G."""

    def __init__(self):
        self.settings = {}
        self.unplugged, self.broken = set(), set()
        for connector in range(1, 33):
            for channel in range(4):
                slow = {"$SPEED": "BF_SPEED_10G", "$FEC": "BF_FEC_TYP_NONE"}
                self.add(device_port(connector, channel), slow)

    def add(self, number, given):
        """False if the driver refuses. It does not if it only fails to enable the port."""
        lanes = _LANES.get(given["$SPEED"].removeprefix("BF_SPEED_"))
        taken = {n + lane for n, port in self.settings.items() for lane in range(port["$N_LANES"])}
        if not lanes or given.get("$N_LANES", lanes) != lanes or number % lanes:
            return False
        if taken & set(range(number, number + lanes)):
            return False
        enabled = given.get("$PORT_ENABLE", False) and number not in self.broken
        self.settings[number] = {
            "$AUTO_NEGOTIATION": "PM_AN_DEFAULT",
            "$LOOPBACK_MODE": "BF_LPBK_NONE",
            **given,
            "$FEC": given["$FEC"].replace("REED_SOLOMON", "RS").replace("FIRECODE", "FC"),
            "$N_LANES": lanes,
            "$PORT_ENABLE": enabled,
        }
        return True

    def rows(self):
        return {
            (n,): port | {"$PORT_UP": port["$PORT_ENABLE"] and n not in self.unplugged}
            for n, port in self.settings.items()
        }
