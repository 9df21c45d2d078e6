"""The paper's figures and its table, rerun with both schemes. Each module is one group of them."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

sys.path.append(str(ROOT / "tests"))  # the exact solutions are those that the tests use
