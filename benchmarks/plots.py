"""Draw docs/images/efficiency.png from the cached `efficiency` runs: python -m benchmarks.plots"""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks import efficiency, harness
from benchmarks.models import SUITE

harness.CHOICES.samplers = ["none"]
rows = [efficiency.verdict(name, efficiency.compare(name, full=True)) for name in SUITE]
rows = [row for row in reversed(rows) if row["hmckit"] and row["its figure"]]
names, ours, theirs = ([row[key] for row in rows] for key in ("posterior", "hmckit", "its figure"))

figure, axes = plt.subplots(figsize=(7, 4.8), layout="constrained")
axes.hlines(names, theirs, ours, color="0.8", zorder=1)
axes.scatter(theirs, names, color="#d55e00", marker="s", label="best peer")
axes.scatter(ours, names, color="#0072b2", label="hmckit")
axes.set(xscale="log", xlabel="least ESS per gradient, warm-up counted")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False, loc="upper left")
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "efficiency.png", dpi=110)
