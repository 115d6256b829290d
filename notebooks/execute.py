"""Run the notebooks, to check that they work or to refresh their outputs."""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
MAX_BYTES = 400_000


def execute(path, save):
    start = time.perf_counter()
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    client.execute(cwd=FOLDER)

    # A warning that the text does not expect makes it untrue, and prints a local path.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    errors = "".join(output.text for output in outputs if output.get("name") == "stderr")
    if "SamplingWarning" in errors or (save and errors):
        sys.exit(f"{path.name} wrote to stderr:\n{errors}")
    if save:
        if len(nbformat.writes(notebook)) > MAX_BYTES:
            sys.exit(f"{path.name} would be over {MAX_BYTES} bytes. Make its figures smaller.")
        nbformat.write(notebook, path)
    print(f"{path.name} ran in {time.perf_counter() - start:.0f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="the notebooks; by default all")
    parser.add_argument("--save", action="store_true", help="write the new outputs in place")
    options = parser.parse_args()
    paths = options.paths or sorted(FOLDER.glob("*.ipynb"))
    # Saved outputs may show times, so then each notebook has the machine to itself.
    with ProcessPoolExecutor(1 if options.save else 2) as pool:
        list(pool.map(partial(execute, save=options.save), paths))


if __name__ == "__main__":
    main()
