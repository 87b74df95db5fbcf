"""The HTML report. It calls the public functions, and computes no result itself.

`page.py` puts it together. Nothing is imported here, so that `worker.py` starts without the plots.
"""
