"""The ends in C, built at first use: a library, synthetic servers and a load generator."""

from racksched.native.library import problem
from racksched.native.references import required
from racksched.native.usercode import check_user_code

__all__ = ["check_user_code", "problem", "required"]
