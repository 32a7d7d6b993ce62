# RocksDB at true speed, as in the paper: nine GETs of 60 objects to each SCAN of 5,000.
# Needs librocksdb-dev. Handlers use real cores, so this is sized for a machine with two.
# They take what time they take; the workloads here only set the rates, 2,700 a second in all.
servers: 2
workers: 1
libraries: [rocksdb]
services:
  - {name: store, handler: "native_rocksdb.c:handle"}
traffic:
  - {name: get, workload: fixed(50), load: 0.06075, driver: "native_rocksdb.c:get"}
  - {name: scan, workload: fixed(740), load: 0.0999, driver: "native_rocksdb.c:scan"}
