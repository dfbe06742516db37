"""One arm against the control on one metric: the statistics behind an experiment's verdict.

The kernels serve every kind of metric, so that one compiled loop can fold all experiments.
"""

from stopwise.operators.contrasts.caps import CAP_SIZE, cap_of, capped
from stopwise.operators.contrasts.contrast import Contrast, Figures
from stopwise.operators.contrasts.evidence import log_evidence, shows
from stopwise.operators.contrasts.forecast import Claim, Traffic, days_left
from stopwise.operators.contrasts.state import counts, observe
from stopwise.operators.experiments.sample_ratio import mismatch_due
from stopwise.operators.experiments.split_test import SplitTest

__all__ = [
    "CAP_SIZE",
    "Claim",
    "Contrast",
    "Figures",
    "SplitTest",
    "Traffic",
    "cap_of",
    "capped",
    "counts",
    "days_left",
    "log_evidence",
    "mismatch_due",
    "observe",
    "shows",
]
