"""Keep BLAS to one thread while solving.

The dense blocks of a feeder's matrices are tiny. More threads gain nothing, and on a busy machine
their waiting makes a sparse solve up to fifty times slower.
"""

import sys
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[object]:
    return _controller("bcdse_opt.solvers.ipopt" in sys.modules).limit(limits=1, user_api="blas")


@cache
def _controller(with_ipopt: bool) -> ThreadpoolController:
    """Finding the libraries is slow, so it is done again only when IPOPT has brought its own."""
    return ThreadpoolController()
