"""Run each as ``python -m benchmarks.NAME``. Every ratio is of two timings in the same run."""
