"""The memory and time that `wattflock inspect` takes for 3 million rows. It must work under a cap of 1 GB."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROWS = 3_000_000
CAP_BYTES = 10**9


def capped() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, (path := Path(folder, "load.csv")).open("w") as file:
        file.write("time,load_kw\n")
        for first in range(0, ROWS, 100_000):
            stamps = np.datetime64("2024-01-01T00:00:00") + 10 * np.arange(first, first + 100_000)
            file.writelines(f"{stamp},{number % 997 / 100}\n" for number, stamp in enumerate(stamps.astype(str)))
        file.flush()
        arguments = [sys.executable, "-m", "wattflock", "inspect", str(path), "--timezone", "UTC", "--json"]
        shown = subprocess.check_output(arguments, preexec_fn=capped, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    rows = json.loads(shown)["rows"]
    print(json.dumps({"rows": rows, "peak_rss_mb": round(used.ru_maxrss / 976.6), "cpu_s": round(used.ru_utime)}))
    sys.exit(rows != ROWS)
