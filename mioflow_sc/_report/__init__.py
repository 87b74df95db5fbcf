"""The HTML report. It shows what the public functions give, and computes no result itself.

`page.py` puts it together. Nothing is imported here, so that `worker.py` starts without the plots.
"""
