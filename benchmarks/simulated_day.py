"""How long `wattflock simulate` takes for 1,000 units and a day of signal. The target is 30 s.

Usage: python benchmarks/simulated_day.py [SIGNAL_FILE]
"""

import json
import subprocess
import sys
import time

if __name__ == "__main__":
    signal = ["--signal", sys.argv[1]] if sys.argv[1:] else []
    started = time.monotonic()
    output = subprocess.check_output([sys.executable, "-m", "wattflock", "simulate", "--homes=1000", "--json", *signal])
    seconds = time.monotonic() - started
    print(json.dumps({"seconds": round(seconds, 1), **json.loads(output)}))
    sys.exit(seconds > 30)
