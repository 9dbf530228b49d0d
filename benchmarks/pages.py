"""Reads the reference scenes, and writes measured figures into the docs."""

import re
import runpy
from collections.abc import Iterable, Sequence
from pathlib import Path

import xarray as xr

DOCS = Path(__file__).resolve().parents[1] / "docs"
#: The scenes, real observations and peers' drivers, which lie beside the checkout.
SHARED = DOCS.parents[1] / "shared"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace(page: str, name: str, text: str) -> None:
    """Put `text` between `<!-- name -->` and `<!-- /name -->` in docs/`page`, and print it."""
    print(text, end="\n\n", flush=True)
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    block = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    new, count = block.subn(lambda _: f"{start}\n{text}\n{end}", path.read_text(encoding="utf-8"))
    if count != 1:
        raise ValueError(f"{path} needs exactly one block from {start} to {end}.")
    path.write_text(new, encoding="utf-8")


def scene(name: str) -> xr.Dataset:
    return xr.load_dataset(SHARED / "scenes" / f"{name}.nc")


def score(truth: xr.Dataset, result: xr.Dataset) -> dict[str, float]:
    """The scores that every method is given from its maps alone."""
    return runpy.run_path(str(SHARED / "score.py"))["score"](truth, result)
