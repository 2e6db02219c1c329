"""Runs a command, and writes its exit status, time and peak memory: `python meter.py OUT.json COMMAND...`.

Linux counts a parent's peak memory in that of its child, so the parent has to be as small as this.
"""

import json
import os
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    start = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
    measured = {
        "status": os.waitstatus_to_exitcode(status),
        "command": time.perf_counter() - start,
        "memory": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    }
    Path(sys.argv[1]).write_text(json.dumps(measured))
