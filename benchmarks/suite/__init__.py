"""One agent on many tasks: python -m benchmarks.suite"""
