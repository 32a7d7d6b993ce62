"""The clients and servers in C, which are built at first use.

`engine` is the protocol itself. `library` wraps it as the public C library, `load` as a load
generator and synthetic servers, and `binding` builds it all and lets Python call it.
"""

from racksched.native.binding.loader import problem
from racksched.native.binding.references import required
from racksched.native.binding.usercode import check_user_code

__all__ = ["check_user_code", "problem", "required"]
