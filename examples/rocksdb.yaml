# RocksDB behind the switch: nine GETs to each SCAN. Needs the rocksdb extra.
# The handlers take what time they take; the workloads here only set the request rates.
servers: 4
services:
  - {name: store, handler: "rocksdb_service.py:handle"}
traffic:
  - {name: get, workload: fixed(50), load: 0.18, driver: "rocksdb_service.py:get"}
  - {name: scan, workload: fixed(740), load: 0.296, driver: "rocksdb_service.py:scan"}
