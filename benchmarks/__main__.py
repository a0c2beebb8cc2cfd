"""Run every benchmark, or those named, and put their output into docs/benchmarks.md."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

folder = Path(__file__).parent
page = folder.parent / "docs" / "benchmarks.md"
known = sorted({path.stem for path in folder.glob("[a-z]*.py")} - {"measure", "reliability"})
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"No benchmark {', '.join(unknown)}. Choose from {', '.join(known)}.")

one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
for name in sys.argv[1:] or known:
    print(f"\n# {name}\n", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    output = subprocess.check_output(
        command, env=os.environ | one_thread, cwd=folder.parent, text=True
    )
    print(output, flush=True)
    block = f"<!-- {name} -->\n\n{output.strip()}\n\n<!-- end -->"
    pattern = re.compile(f"<!-- {name} -->.*?<!-- end -->", re.DOTALL)
    page.write_text(pattern.sub(lambda _, block=block: block, page.read_text("utf-8")), "utf-8")
