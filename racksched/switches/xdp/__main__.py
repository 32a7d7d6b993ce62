"""Says why this machine cannot run the XDP switch, and exits 1; or exits 0."""

import sys

from racksched.switches.xdp.machine import xdp_problem

if problem := xdp_problem():
    print(problem)
    sys.exit(1)
