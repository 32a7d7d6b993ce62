"""A BF Runtime server over the built-in switch, for P4 Studio's real client to talk to.

It describes itself with the program's bfrt.json and P4 Studio's own schemas, so every name and ID
that the client sends has been checked against those.
"""

import json
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.rpc import code_pb2, status_pb2

from racksched.controller.bfrt import import_client
from tests.support.bfrt_ports import CPU_PORT, PIPES, Ports, device_port

ALL_PIPES = 0xFFFF


class BfrtServer:
    def __init__(self, pipeline, program_schema, fixed_schemas):
        api = import_client()
        self.pb, self.pipeline = api.bfruntime_pb2, pipeline
        self.ports, self.port_writes, self.largest_read = Ports(), 0, 0
        self.multicast = {"$pre.node": {}, "$pre.mgid": {}}
        self.locked = False
        self._owner, self._syncing, self._copies = None, set(), {}
        fixed = [table for schema in fixed_schemas for table in json.loads(schema)["tables"]]
        self._schemas = program_schema, json.dumps({"tables": fixed}).encode()
        self._tables = {t["id"]: t for t in [*json.loads(program_schema)["tables"], *fixed]}
        self._server = grpc.server(ThreadPoolExecutor(8))
        api.bfruntime_pb2_grpc.add_BfRuntimeServicer_to_server(self, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def close(self):
        self._server.stop(0).wait()

    def StreamChannel(self, requests, context):
        client = None
        try:
            for request in requests:
                client = request.client_id
                yield self.pb.StreamMessageResponse(subscribe=request.subscribe)
        finally:
            if self._owner == client:
                self._owner = None

    def GetForwardingPipelineConfig(self, request, context):
        response = self.pb.GetForwardingPipelineConfigResponse()
        response.config.add(p4_name="racksched", bfruntime_info=self._schemas[0])
        response.non_p4_config.bfruntime_info = self._schemas[1]
        return response

    def SetForwardingPipelineConfig(self, request, context):
        if self._owner is not None:
            context.abort(grpc.StatusCode.ALREADY_EXISTS, "another client owns this P4")
        self._owner = request.client_id
        return self.pb.SetForwardingPipelineConfigResponse()

    def _key(self, entry):
        key = []
        for field in sorted(entry.key.fields, key=lambda field: field.field_id):
            lpm = field.HasField("lpm")
            key += [int.from_bytes((field.lpm if lpm else field.exact).value)]
            key += [field.lpm.prefix_len] * lpm
        return tuple(key)

    def _refuse(self, context, code):
        status = status_pb2.Status(code=code_pb2.UNKNOWN)
        status.details.add().Pack(self.pb.Error(canonical_code=code))
        context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
        context.abort(grpc.StatusCode.UNKNOWN, "")

    def Write(self, request, context):
        if self.locked:
            self._refuse(context, code_pb2.UNAVAILABLE)
        assert request.client_id == self._owner
        for update in request.updates:
            if update.entity.HasField("table_operation"):
                self._sync(update.entity.table_operation, context)
                continue
            entry = update.entity.table_entry
            schema, key = self._tables[entry.table_id], self._key(entry)
            name = schema["name"].removeprefix("pipe.")
            if name == "$PORT":
                self._write_port(update, schema, *key, context)
                continue
            table = self.pipeline.state.tables.get(name)
            rows = table.rows if table else self.multicast[name]
            assert (key in rows) == (update.type != update.INSERT)
            if update.type == update.DELETE:
                del rows[key]
            elif update.type == update.INSERT and len(rows) == schema["size"]:
                self._refuse(context, code_pb2.RESOURCE_EXHAUSTED)
            elif table:
                names = {action["id"]: action["name"] for action in schema["action_specs"]}
                place = [each.name for each in table.info.actions].index(
                    names[entry.data.action_id]
                )
                fields = sorted(entry.data.fields, key=lambda field: field.field_id)
                table.put(key, (place, *(int.from_bytes(field.stream) for field in fields)))
            else:
                rows[key] = _decode(schema, entry.data)
        return self.pb.WriteResponse()

    def _write_port(self, update, schema, number, context):
        self.port_writes += 1
        if update.type == update.DELETE:
            del self.ports.settings[number]
        elif not self.ports.add(number, _decode(schema, update.entity.table_entry.data)):
            self._refuse(context, code_pb2.INVALID_ARGUMENT)

    def _sync(self, operation, context):
        """Reads give the driver's copy, which only this refreshes."""
        schema, state = self._tables[operation.table_id], self.pipeline.state
        assert operation.table_operations_type in schema["supported_operations"]
        if (name := schema["name"].removeprefix("pipe.")) in self._syncing:
            self._refuse(context, code_pb2.ALREADY_EXISTS)
        self._syncing.add(name)
        register = state.registers.get(name)
        columns = register.columns.values() if register else [state.counters[name]]
        self._copies[name] = list(map(list, columns))

    def Read(self, request, context):
        query = request.entities[0].table_entry
        keys = [self._key(entity.table_entry) for entity in request.entities]
        schema, response = self._tables[query.table_id], self.pb.ReadResponse()
        for key, data in self._rows(schema, keys, request.target.pipe_id, context):
            entry = response.entities.add().table_entry
            entry.table_id, entry.is_default_entry = query.table_id, query.is_default_entry
            entry.data.CopyFrom(data)
            for described, value in zip(schema["key"], key, strict=False):
                field = entry.key.fields.add(field_id=described["id"])
                if described["match_type"] == "LPM":
                    field.lpm.value, field.lpm.prefix_len = _bytes(described, value), key[1]
                else:
                    field.exact.value = _bytes(described, value)
        yield response

    def _data(self, pairs, action_id=0):
        fields = (
            self.pb.DataField(field_id=f["id"], stream=_bytes(f, value)) for f, value in pairs
        )
        return self.pb.TableData(action_id=action_id, fields=fields)

    def _encode(self, schema, values):
        data, described = self.pb.TableData(), _fields(schema)
        for name, value in values.items():
            field = data.fields.add(field_id=described[name]["id"])
            if isinstance(value, list):
                is_bool = described[name]["type"]["type"] == "bool"
                array = field.bool_arr_val if is_bool else field.int_arr_val
                array.SetInParent()
                array.val.extend(value)
            elif isinstance(value, bool | str):
                setattr(field, f"{type(value).__name__}_val", value)
            else:
                field.stream = _bytes(described[name], value)
        return data

    def _rows(self, schema, keys, pipe, context):
        state, name = self.pipeline.state, schema["name"].removeprefix("pipe.")
        fixed = self.ports.rows() if name == "$PORT" else self.multicast.get(name)
        if name == "$PORT_HDL_INFO":
            if keys[0][0] > 32:
                self._refuse(context, code_pb2.NOT_FOUND)
            fixed = {keys[0]: {"$DEV_PORT": device_port(*keys[0])}}
        elif name.endswith("device_configuration"):
            fixed = {(): {"pcie_cpu_port": CPU_PORT, "eth_cpu_port_list": [64, 65, 66, 67]}}
        if fixed is not None:
            return [(key, self._encode(schema, values)) for key, values in fixed.items()]
        if name in state.tables:
            table, specs = state.tables[name], {a["name"]: a for a in schema["action_specs"]}
            actions = [specs[action.name] for action in table.info.actions]
            rows = ((key, actions[row[0]], row[1:]) for key, row in table.rows.items())
            return [(k, self._data(zip(a["data"], v, strict=True), a["id"])) for k, a, v in rows]
        self._syncing.discard(name)
        indexes = [n for (n,) in keys] if keys[0] else range(schema["size"])
        self.largest_read = max(self.largest_read, len(indexes))
        columns = list(zip(_fields(schema).values(), self._copies[name], strict=True))
        # A register's field comes once for each pipe, and only pipe 1 has seen traffic.
        pipes = [1] if name in state.counters else range(PIPES) if pipe == ALL_PIPES else [pipe]
        return [
            ((n,), self._data((f, cells[n] * (p == 1)) for f, cells in columns for p in pipes))
            for n in indexes
        ]


def _fields(schema):
    return {each["singleton"]["name"]: each["singleton"] for each in schema["data"]}


def _decode(schema, data):
    names, values = {field["id"]: name for name, field in _fields(schema).items()}, {}
    for field in data.fields:
        value = getattr(field, field.WhichOneof("value") or "int_arr_val")
        value = int.from_bytes(value) if isinstance(value, bytes) else value
        values[names[field.field_id]] = list(value.val) if hasattr(value, "val") else value
    return values


def _bytes(field, value):
    kind = field["type"]
    return value.to_bytes(-(-(kind.get("width") or int(kind["type"].removeprefix("uint"))) // 8))
