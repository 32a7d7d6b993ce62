"""The public C library: `racksched.h`, and how it is built and installed."""
