"""Check the statistics by simulation.

python -m benchmarks.audit [coverage [CASE...] | corners | speed | streams | spoilt | experiments [TABLE]]
"""

import sys

from benchmarks.audit import corners, coverage, decisions, experiments, spoilt, streams

if __name__ == "__main__":
    part, *cases = sys.argv[1:] or ["all"]
    parts = {
        "coverage": lambda: coverage.main(cases),
        "corners": corners.main,
        "speed": decisions.main,
        "streams": streams.main,
        "spoilt": spoilt.main,
        "experiments": lambda: experiments.main(cases),
    }
    if part not in ("all", *parts) or (cases and part not in ("coverage", "experiments")):
        sys.exit(__doc__)
    broken = [name for each, main in parts.items() if part in ("all", each) for name in main() or ()]
    if broken:
        sys.exit(f"Missed: {', '.join(broken)}")
