"""What runs on each server: the protocol, the queues and workers, and the user's handlers.

`server` has the public `Server`, and `standalone` the agent that a rack file describes.

`engine` is the protocol and the scheduling, with no I/O. Its parts are `cache`, `workers`,
`queues`, `forecast`, `loads` and `outbox`. `agent` puts it on an event loop with sockets, and
`bridged` does the same for the engine in C. Both leave the handlers to `runner`, whose parts are
`invocation`, `handlers`, `request` and `failures`. `native` starts servers that are C throughout.
"""
