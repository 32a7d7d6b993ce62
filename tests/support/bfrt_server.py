"""A BF Runtime server over the built-in switch, for P4 Studio's real client to talk to.

It describes itself with the compiler's bfrt.json and P4 Studio's port schema, so every name and
ID that the client sends has been checked against those.
"""

import json
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.rpc import code_pb2, status_pb2

from racksched.controller.bfrt import import_client

PIPES, ALL_PIPES = 4, 0xFFFF


def device_port(connector, channel):
    """Sixteen connectors to a pipe, starting in pipe 1."""
    return (1 + (connector - 1) // 16) % PIPES << 7 | (connector - 1) % 16 * 4 + channel


class BfrtServer:
    def __init__(self, pipeline, program_schema, port_schema):
        api = import_client()
        self.pb, self.pipeline = api.bfruntime_pb2, pipeline
        self.ports, self.port_writes, self.synced = {}, 0, set()
        self.locked = False
        self._owner = None
        self._schemas = program_schema, port_schema
        tables = (table for schema in self._schemas for table in json.loads(schema)["tables"])
        self._tables = {table["id"]: table for table in tables}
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
                operation = update.entity.table_operation
                schema = self._tables[operation.table_id]
                assert operation.table_operations_type in schema["supported_operations"]
                if schema["name"] in self.synced:
                    self._refuse(context, code_pb2.ALREADY_EXISTS)
                self.synced.add(schema["name"])
                continue
            entry = update.entity.table_entry
            schema, key = self._tables[entry.table_id], self._key(entry)
            table = self.pipeline.state.tables.get(schema["name"].removeprefix("pipe."))
            rows = table.rows if table else self.ports
            assert (key in rows) == (update.type != update.INSERT)
            self.port_writes += not table
            if update.type == update.DELETE:
                del rows[key]
            elif table:
                name = next(
                    a["name"] for a in schema["action_specs"] if a["id"] == entry.data.action_id
                )
                fields = sorted(entry.data.fields, key=lambda field: field.field_id)
                place = [action.name for action in table.info.actions].index(name)
                table.put(key, (place, *(int.from_bytes(field.stream) for field in fields)))
            else:
                self.ports[key] = entry.data
        return self.pb.WriteResponse()

    def Read(self, request, context):
        query = request.entities[0].table_entry
        keys = [self._key(entity.table_entry) for entity in request.entities]
        schema, response = self._tables[query.table_id], self.pb.ReadResponse()
        for key, data in self._rows(schema, keys, request.target.pipe_id, context):
            entry = response.entities.add().table_entry
            entry.table_id = query.table_id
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

    def _rows(self, schema, keys, pipe, context):
        state, name = self.pipeline.state, schema["name"].removeprefix("pipe.")
        fields = [each["singleton"] for each in schema["data"]]
        if name == "$PORT":
            return self.ports.items()
        if name == "$PORT_HDL_INFO":
            (key,) = keys
            if key[0] > 32:
                self._refuse(context, code_pb2.NOT_FOUND)
            return [(key, self._data([(fields[0], device_port(*key))]))]
        if name in state.tables:
            table, specs = state.tables[name], {a["name"]: a for a in schema["action_specs"]}
            rows = (
                (k, specs[table.info.actions[row[0]].name], row[1:])
                for k, row in table.rows.items()
            )
            return [(k, self._data(zip(a["data"], v, strict=True), a["id"])) for k, a, v in rows]
        self.synced.remove(schema["name"])  # an unsynced read would give the driver's old copy
        if name in state.counters:
            return [
                ((n,), self._data([(fields[0], v)])) for n, v in enumerate(state.counters[name])
            ]
        # Each field comes once for each pipe, and only pipe 1 has seen traffic.
        columns = list(zip(fields, state.registers[name].columns.values(), strict=True))
        pipes = range(PIPES) if pipe == ALL_PIPES else [pipe]
        return [
            ((n,), self._data((f, cells[n] * (p == 1)) for f, cells in columns for p in pipes))
            for (n,) in (keys if keys[0] else zip(range(schema["size"])))
        ]


def _bytes(field, value):
    kind = field["type"]
    return value.to_bytes(-(-(kind.get("width") or int(kind["type"].removeprefix("uint"))) // 8))
