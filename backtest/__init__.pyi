from .bootstrap import Bootstrap as Bootstrap
from .result import BacktestResult as BacktestResult
from .sweep.result import SweepResult as SweepResult
from .verdict.diagnostics import Diagnostics as Diagnostics
from .verdict.judging import Verdict as Verdict
