"""Where the benchmarks find their peers, and where they write."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
RESULTS = ROOT / "benchmarks" / "results"
PEERS = ROOT / "benchmarks"
"""`make bench` installs the peers here, in `.peers`, `.moscot` and `.cospar`."""
