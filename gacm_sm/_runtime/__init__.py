"""Compilation, threads, clusters, memory and progress bars."""

from gacm_sm._runtime.compiling import kernel
from gacm_sm._runtime.memory import require_memory
from gacm_sm._runtime.progress import progress_bar
from gacm_sm._runtime.threads import blas_threads, count_workers

__all__ = ["blas_threads", "count_workers", "kernel", "progress_bar", "require_memory"]
