"""Run a paper's table at a size between those of `python -m benchmarks`: quick and full."""

import argparse

from benchmarks import harness


def main(sizes, *tables):
    """Print the chosen tables. Each is a function from a size's name to rows."""
    named = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser()
    parser.add_argument("size", choices=list(sizes))
    parser.add_argument("table", nargs="?", choices=list(named), help="by default all")
    options = parser.parse_args()
    for table in [named[options.table]] if options.table else tables:
        print(harness.markdown(table(options.size)), flush=True)
