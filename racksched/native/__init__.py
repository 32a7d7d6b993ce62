"""The ends in C, built at first use: a library, synthetic servers and a load generator."""

from racksched.native.binding.loader import problem
from racksched.native.binding.references import required
from racksched.native.binding.usercode import check_user_code

__all__ = ["check_user_code", "problem", "required"]
