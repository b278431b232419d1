"""The training benchmark: its tasks, the optimizers that compete, and how peers are tuned."""

import sys
from pathlib import Path

# Some tasks train the examples' own models.
sys.path.insert(0, str(Path(__file__).resolve().parents[3] / "examples"))
