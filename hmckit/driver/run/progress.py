"""Show progress as suits the place: a terminal, a notebook or a log file."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

Show = Callable[[str, int, int | None, dict[str, Any]], None]  # phase, count, total, details

# The least time between two reports, in a notebook and in a log file.
_NOTEBOOK_SECONDS = 0.2
_LOG_SECONDS = 30.0


@contextlib.contextmanager
def progress_bar(enabled: bool) -> Iterator[Show]:
    """A function that reports a phase's count, its total if that is known, and some details."""
    if not enabled or jax.process_index() > 0 or sys.stderr is None:
        yield lambda phase, count, total, details: None
    elif _in_notebook():
        yield _throttled(_notebook_bar(), _NOTEBOOK_SECONDS)
    elif sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(desc="warm-up") as bar:
            yield lambda *status: _update(bar, *status)
    else:
        yield _throttled(lambda *status: print(_text(*status), file=sys.stderr), _LOG_SECONDS)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _throttled(show: Show, seconds: float) -> Show:
    """Pass on only a new stage, a phase's end, and one report in so many seconds."""
    last_time = 0.0
    last_milestone = None

    def throttled(phase: str, count: int, total: int | None, details: dict[str, Any]) -> None:
        nonlocal last_time, last_milestone
        final_count = count if count == total else None
        milestone = phase, details.get("stage"), final_count
        if milestone != last_milestone or time.monotonic() > last_time + seconds:
            last_time = time.monotonic()
            last_milestone = milestone
            show(phase, count, total, details)

    return throttled


def _details(details: dict[str, Any]) -> str:
    return ", ".join(x if name == "stage" else f"{name} {x}" for name, x in details.items())


def _text(phase: str, count: int, total: int | None, details: dict[str, Any]) -> str:
    out_of = "" if total is None else f"/{total}"
    return f"{phase}: {count}{out_of} ({_details(details)})"


def _update(bar: Any, phase: str, count: int, total: int | None, details: dict[str, Any]) -> None:
    if bar.desc != phase:
        bar.set_description_str(phase, refresh=False)
        bar.reset()
    bar.total = total
    bar.set_postfix_str(_details(details), refresh=False)
    bar.update(count - bar.n)


def _notebook_bar() -> Show:
    """A plain HTML element, which needs no widgets and stays in the saved notebook."""
    from IPython.display import DisplayHandle

    handle = DisplayHandle()
    shown = False

    def show(phase: str, count: int, total: int | None, details: dict[str, Any]) -> None:
        nonlocal shown
        text = _text(phase, count, total, details)
        extent = "" if total is None else f' value="{count}" max="{max(total, 1)}"'
        page = {
            "text/html": f"<progress{extent}></progress> {html.escape(text)}",
            "text/plain": text,
        }
        send = handle.update if shown else handle.display
        send(page, raw=True)
        shown = True

    return show
