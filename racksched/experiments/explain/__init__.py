"""Follows single packets through a rack's program, to show why each went where it did.

| Module | Does |
|---|---|
| `switch` | Runs the program, with the controller's first table entries, and keeps a record |
| `steps` | Turns that record into steps that name servers and template lines |
| `described` | Makes packets from descriptions such as `reply,id=7,load=3` |
| `captured` | Takes packets from a pcap |
"""
