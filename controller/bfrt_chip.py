"""A Tofino's fixed tables, which no program declares: its ports, its CPU port and multicast.

`bfrt.BfrtDevice` calls this while it holds its session's lock, and translates the errors.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from racksched.codegen.contract import FIRST_FLOOD_GROUP
from racksched.controller.links import Link
from racksched.errors import RackSchedError

_FEC = {"none": "BF_FEC_TYP_NONE", "rs": "BF_FEC_TYP_REED_SOLOMON", "fc": "BF_FEC_TYP_FIRECODE"}
# The driver takes BF_FEC_TYP_REED_SOLOMON, for one, but reads it back as BF_FEC_TYP_RS.
_LONG_FEC = {f"BF_FEC_TYP_{name.upper()}": long for name, long in _FEC.items()}
_AUTONEG = {None: "PM_AN_DEFAULT", True: "PM_AN_FORCE_ENABLE", False: "PM_AN_FORCE_DISABLE"}
_OUR_GROUPS = range(FIRST_FLOOD_GROUP, 2 * FIRST_FLOOD_GROUP)
CACHED = {"from_hw": False}


def _settings(link: Link) -> dict[str, Any]:
    return {
        "$SPEED": f"BF_SPEED_{link.speed}",
        "$FEC": _FEC[link.fec],
        "$N_LANES": link.lanes,
        "$AUTO_NEGOTIATION": _AUTONEG[link.autoneg],
        "$LOOPBACK_MODE": "BF_LPBK_MAC_NEAR" if link.is_loopback else "BF_LPBK_NONE",
        "$PORT_ENABLE": True,
    }


def _suits(port: Mapping[str, Any], link: Link) -> bool:
    """Tell whether a port that the driver describes has the link's settings already."""
    return all(_LONG_FEC.get(port[key], port[key]) == v for key, v in _settings(link).items())


class Chip:
    """The fixed tables of one chip. `api` is P4 Studio's client, and `info` its schema."""

    def __init__(self, api: Any, info: Any, target: str) -> None:
        self._api, self._info = api, info
        self._family = "tf1" if target == "tofino" else "tf2"
        self._device = api.Target(device_id=0)

    def _keys(self, table: Any, *keys: Sequence[int]) -> list[Any]:
        names = sorted(table.info.key_dict, key=lambda name: table.info.key_dict[name].id)
        return [table.make_key(list(map(self._api.KeyTuple, names, key))) for key in keys]

    def _data(self, table: Any, values: Mapping[str, Any]) -> list[Any]:
        kinds = {str: "str_val", bool: "bool_val", int: "val", list: "int_arr_val"}
        kinds[tuple] = "bool_arr_val"  # the callers write an array of flags as a tuple
        fields = (
            self._api.DataTuple(name, **{kinds[type(v)]: list(v) if type(v) is tuple else v})
            for name, v in values.items()
        )
        return [table.make_data(list(fields))]

    def _read(self, name: str) -> dict[int, dict[str, Any]]:
        entries = self._info.table_get(name).entry_get(self._device, None, CACHED)
        return {
            field["value"]: data.to_dict()
            for data, key in entries
            for field in key.to_dict().values()
        }

    def cpu_ports(self) -> list[int]:
        """Return the device ports that lead to the CPU, the PCIe one first."""
        table = self._info.table_get(f"{self._family}.dev.device_configuration")
        found = next(table.default_entry_get(self._device, CACHED))[0].to_dict()
        return [found["pcie_cpu_port"], *found["eth_cpu_port_list"]]

    def device_port(self, link: Link) -> int:
        """Return the chip's own number for a front-panel port."""
        table = self._info.table_get("$PORT_HDL_INFO")
        keys = self._keys(table, (link.connector, link.channel))
        return int(next(table.entry_get(self._device, keys, CACHED))[0].to_dict()["$DEV_PORT"])

    def add_ports(self, links: Mapping[int, Link]) -> None:
        """Give each device port its link's settings. Raises RackSchedError if one stays off."""
        table, present = self._info.table_get("$PORT"), self._read("$PORT")
        # A port that is right already is left alone, since adding it again would drop its link.
        missing = {
            number: link
            for number, link in links.items()
            if number not in present or not _suits(present[number], link)
        }
        needed = {number + lane for number, link in missing.items() for lane in range(link.lanes)}
        for number, port in present.items():
            if needed.intersection(range(number, number + port["$N_LANES"])):
                table.entry_del(self._device, self._keys(table, (number,)))
        for number, link in missing.items():
            keys = self._keys(table, (number,))
            table.entry_add(self._device, keys, self._data(table, _settings(link)))
        # The driver reports success even if it could not enable a port.
        added = self._read("$PORT") if missing else {}
        for number, link in missing.items():
            if not added[number]["$PORT_ENABLE"]:
                raise RackSchedError(
                    f"the switch could not enable port {link.port} for {link.name}; "
                    "see bf_drivers.log"
                )

    def ports_down(self, numbers: Iterable[int]) -> set[int]:
        """Return those of these device ports that have no link."""
        present = self._read("$PORT")
        return {n for n in numbers if n not in present or not present[n]["$PORT_UP"]}

    def set_flood_groups(self, groups: Mapping[int, Sequence[int]]) -> None:
        """Make our multicast groups these. Each has one node, with the group's own number."""
        nodes, members = self._info.table_get("$pre.node"), self._info.table_get("$pre.mgid")
        old_nodes, old_groups = self._read("$pre.node"), self._read("$pre.mgid")
        for number, ports in groups.items():
            node = {"$MULTICAST_RID": 0, "$MULTICAST_LAG_ID": [], "$DEV_PORT": list(ports)}
            if number not in old_nodes or sorted(old_nodes[number]["$DEV_PORT"]) != sorted(ports):
                write = nodes.entry_mod if number in old_nodes else nodes.entry_add
                write(self._device, self._keys(nodes, (number,)), self._data(nodes, node))
            if number not in old_groups:
                group = {
                    "$MULTICAST_NODE_ID": [number],
                    "$MULTICAST_NODE_L1_XID_VALID": (False,),
                    "$MULTICAST_NODE_L1_XID": [0],
                }
                keys = self._keys(members, (number,))
                members.entry_add(self._device, keys, self._data(members, group))
        for table, old in ((members, old_groups), (nodes, old_nodes)):
            if gone := [(n,) for n in old if n not in groups and n in _OUR_GROUPS]:
                table.entry_del(self._device, self._keys(table, *gone))
