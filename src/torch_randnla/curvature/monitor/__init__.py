"""Following the curvature while a model trains."""

from torch_randnla.curvature.monitor.trace_monitor import TraceMonitor

__all__ = ["TraceMonitor"]
