"""Measurements kept as JSON files, so that an interrupted run resumes where it stopped."""

import json
import os
from pathlib import Path

import jax

RESULTS = Path(os.environ.get("HMCKIT_RESULTS") or Path(__file__).parent / "results")


def platform_folder():
    """Where measurements with this version of JAX on this kind of device are kept."""
    return RESULTS / f"jax-{jax.__version__}-{jax.default_backend()}"


def path_of(section, who, *key):
    """The file for one measurement of the sampler `who`."""
    return platform_folder() / section / who / ("_".join(map(str, key)) + ".json")


def cached(path, compute):
    """The JSON value at `path`, which `compute()` supplies the first time."""
    if not path.exists():
        text = json.dumps(compute(), default=lambda array: array.tolist())
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.tmp")
        partial.write_text(text)
        partial.replace(path)  # Atomic, so that Ctrl-C leaves no half-written file.
    return json.loads(path.read_text())


def forget(section, prefix):
    """Delete a section's measurements of the samplers whose names start with `prefix`."""
    for path in (platform_folder() / section).glob(f"{prefix}*/*.json"):
        path.unlink()
