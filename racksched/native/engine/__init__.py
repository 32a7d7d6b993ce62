"""The protocol in C, with no threads of its own: a server's side and a caller's side."""
