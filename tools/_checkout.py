"""Imported first by each tool, so that it finds this checkout's package without an install."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
