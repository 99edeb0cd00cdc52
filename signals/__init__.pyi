from tailedge.execution.settings import ExecutionSettings as ExecutionSettings
from tailedge.signals.engine import Engine as Engine
from tailedge.signals.engine import Step as Step
from tailedge.strategies.protocol import Signal as Signal
