"""The benchmark suite. Run ``python -m benchmarks`` from a checkout."""
