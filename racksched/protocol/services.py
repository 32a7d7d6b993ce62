"""Which of a rack's services its ends deal with.

Stock services have servers and clients of their own, so the ends pass over them. They still take
up a position among the rack's services, which is what a packet names.
"""

from racksched.errors import InputError
from racksched.model.rack import Rack


def first_service(rack: Rack) -> int:
    """Return the position of the first service that speaks RackSched, or raise InputError."""
    for index, service in enumerate(rack.services):
        if not service.is_stock:
            return index
    raise InputError(
        "none of the rack's services speaks RackSched's protocol; "
        "use their own servers and clients, or add a service with no `speaks`"
    )
