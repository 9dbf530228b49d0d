"""DS9, CIAO and FITS regions, as shapes of the `regions` package.

That package skips physical coordinates and sectors with a warning, and knows no CIAO syntax. Each
shape is therefore respelt here in the DS9 that it does know, and nothing with an area is skipped.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..opening.fitsfile import Part

_SKY_SYSTEMS = ("icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
_OTHER_SYSTEMS = re.compile(r"linear|amplifier|detector|tile|wcs[a-z]")
_AREAS: tuple[str, ...] = (
    "circle",
    "ellipse",
    "box",
    "rotbox",
    "rectangle",
    "annulus",
    "polygon",
    "pie",
    "sector",
)
_AREAS += ("panda", "field")
_MARKS = ("point", "text", "line", "vector", "ruler", "compass", "projection", "segment")
_UNKNOWN = ("epanda", "bpanda", "elliptannulus", "diamond", "rhombus", "region", "mask")
_SHAPE = re.compile(r"\s*([-+|*&!\s]*)([a-z]+)\s*(?:\(([^()]*)\)|([-+.\d][^a-z|]*[^|]*))")
_DEGREES = {"d": 1.0, "'": 1 / 60, '"': 1 / 3600, "r": 180 / np.pi}
_FAR = "1e9"  # pixels: the outer radius of a sector, which has none


@dataclass(frozen=True)
class Shape:
    #: A region of the `regions` package, or None for the whole field.
    area: Any
    #: "sky", or "image" or "physical" for pixels counted from 0.
    system: str
    include: bool = True
    #: The part between two angles, in degrees anticlockwise from the x axis or from west.
    sector: tuple[float, float] | None = None


@dataclass(frozen=True)
class Shapes:
    """The union of `terms`, each the intersection of its shapes, less all that is `excluded`."""

    terms: list[list[Shape]] = field(default_factory=list)
    excluded: list[Shape] = field(default_factory=list)

    @classmethod
    def listed(cls, shapes: list[Shape]) -> "Shapes":
        """As DS9 lists them: an exclusion holds wherever it stands."""
        return cls([[s] for s in shapes if s.include], [s for s in shapes if not s.include])


def looks_like_regions(text: str) -> bool:
    """Whether a text is a region file and no table of numbers."""
    names = "|".join((*_AREAS, *_MARKS, *_UNKNOWN))
    shape = rf"(?:^|;)[-+!\s]*(?:{names})(?:\s*\(\s*[-+.\d)]|\s+[-+.\d])"
    return bool(re.search(rf"region file format|{shape}", text[: 2**16], re.I | re.M))


def parse_regions(text: str, name: str, degrees: Mapping[str, float], frame: str | None) -> Shapes:
    """The shapes of a text, given the `degrees` in an image and a physical pixel where known."""
    ciao = bool(re.search(r"format:\s*ciao", text, re.I))
    system, found = None, []
    for number, statement, remark in _statements(text):
        if statement in (*_SKY_SYSTEMS, "image", "physical", "wcs", "wcs0"):
            system = (frame or "icrs") if statement.startswith("wcs") else statement
            continue
        try:
            if _OTHER_SYSTEMS.fullmatch(statement):
                raise ValueError("its coordinate system is not supported")
            for signs, kind, words in _shapes(statement):
                celestial = any(re.search("[:dh]", word) for word in words[:2])
                own = frame if frame in ("fk4", "fk5") else "icrs"
                if celestial and not system:  # CIAO's plain sizes are pixels even then
                    words = _sizes_in_pixels(kind, words)
                include = not (set(signs) & set("-!") or re.search(r"include\s*=\s*0", remark))
                area = _shape(kind, words, system or (own if celestial else "physical"), degrees)
                found.append((bool(set(signs) & set("-*&")), replace(area, include=include)))
                ciao |= bool(set(signs) & set("*&"))
        except (ValueError, KeyError, IndexError, TypeError, UserWarning) as error:
            raise ValueError(
                f"Line {number} of the region file {name} cannot be used, {statement[:60]!r}: "
                f"{str(error).rstrip('.')}. Save circles, ellipses, boxes, annuli, sectors or "
                "polygons in sky, image or physical coordinates."
            ) from error
    if not found:
        raise ValueError(f"The region file {name} holds no shape with an area, such as a circle.")
    if not ciao:
        return Shapes.listed([shape for _, shape in found])
    # CIAO reads in order: an exclusion cuts only the shape before it.
    terms: list[list[Shape]] = []
    for joined, shape in found:
        if terms and (joined or not shape.include):
            terms[-1].append(shape)
        else:
            terms.append([shape])
    return Shapes(terms)


def table_as_text(table: Part) -> str:
    """A FITS REGION table in CIAO's syntax. Rows of one COMPONENT intersect."""
    count = table.hdu.header["NAXIS2"]
    x, y, radii, angles = (
        [np.ravel(cell).astype(float) for cell in table.column(name)]
        if table.find(name)
        else [np.zeros(0)] * count
        for name in ("X", "Y", "R", "ROTANG")
    )
    parts = table.column("COMPONENT") if table.find("COMPONENT") else np.arange(count)
    lines = ["# Region file format: CIAO"]
    for row, cell in enumerate(table.column("SHAPE").astype(str)):
        kind = cell.strip().lower()
        sizes, turns = {
            "circle": (1, 0),
            "annulus": (2, 0),
            "box": (2, 0),
            "pie": (2, 2),
            "sector": (0, 2),
            "field": (0, 0),
        }.get(kind.lstrip("!"), (2, 1))
        numbers = [*x[row][:1], *y[row][:1], *radii[row][:sizes], *angles[row][:turns]]
        if kind.endswith(("polygon", "rectangle")):
            corners = np.column_stack([x[row], y[row]])[: 2 if "rect" in kind else None]
            # A polygon that is shorter than its column ends where it closes.
            closed = np.flatnonzero((corners[1:] == corners[0]).all(axis=1))
            numbers = corners[: closed[0] + 1 if closed.size else None].ravel().tolist()
        joined = row and np.array_equal(parts[row], parts[row - 1])
        lines.append(f"{'*' if joined else '+'}{kind}({','.join(map(str, numbers))})")
    return "\n".join(lines)


def _statements(text: str) -> Iterator[tuple[int, str, str]]:
    """Each statement in lower case, with its line number and the remark that follows it."""
    for number, line in enumerate(text.lower().splitlines(), 1):
        for part in re.sub(r"\{.*?\}|(?<==)([\"']).*?\1", "", line).split(";"):
            statement, _, remark = part.partition("#")
            if remark and not statement.strip():
                break
            if statement.strip() and not statement.lstrip().startswith("global"):
                yield number, statement.strip(" \t|"), remark


def _shapes(statement: str) -> Iterator[tuple[str, str, list[str]]]:
    """The operators, name and parameters of each shape with an area in a statement."""
    while statement.strip():
        if re.match(rf"[-+\s]*(\w+\s+point|{'|'.join(_MARKS)})\b", statement):
            return
        shape = _SHAPE.match(statement)
        kinds = [kind for kind in _AREAS if shape and kind.startswith(shape[2])]
        if shape is None or len(kinds) != 1:
            raise ValueError("it is not a shape that is known")
        words = re.findall(r"[^\s,]+", (shape[3] or shape[4] or "").replace("''", '"'))
        yield shape[1], kinds[0], words
        statement = statement[shape.end() :]


def _sizes_in_pixels(kind: str, words: list[str]) -> list[str]:
    count = {"circle": 1, "polygon": 0, "rectangle": 0, "sector": 0}.get(kind, 2)
    return [w + "p" * (2 <= n < 2 + count and w[-1] in ".0123456789") for n, w in enumerate(words)]


def _shape(kind: str, words: list[str], system: str, degrees: Mapping[str, float]) -> Shape:
    from regions import Regions

    on_sky = system not in ("image", "physical")
    if kind == "field":
        return Shape(None, "image")
    centre, sizes, sector = words[:2], words[2:], None
    turn: list[str] = []
    if kind == "rectangle":
        kind, words = "polygon", [words[i] for i in (0, 1, 2, 1, 2, 3, 0, 3)]
    if kind == "polygon":
        centre, sizes = words, []
    elif kind in ("ellipse", "box", "rotbox"):
        kind = kind.removeprefix("rot")
        sizes, turn = (sizes[:-1], sizes[-1:]) if len(sizes) % 2 else (sizes, ["0"])
    elif kind in ("panda", "pie", "sector"):
        if len(sizes) == 2:
            sizes = ["0", "180d" if on_sky else _FAR, *sizes]
        angles, sizes = (sizes[:2], sizes[3:5]) if kind == "panda" else (sizes[2:], sizes[:2])
        kind, sector = "annulus", (float(angles[0].rstrip("d")), float(angles[1].rstrip("d")))
    lengths = [_length(word, system, degrees, on_sky) for word in sizes if "=" not in word]
    pair = 1 if kind == "annulus" else 2
    if kind == "annulus" or len(lengths) > 2:  # rings within rings cover the first to the last
        lengths = lengths[:pair] * any(lengths[:pair]) + lengths[-pair:]
        kind = "circle" if len(lengths) == 1 else kind
    numbers = ",".join([*centre, *(f"{length:.17f}" for length in lengths), *turn])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        (area,) = Regions.parse(f"{system if on_sky else 'image'};{kind}({numbers})", format="ds9")
    return Shape(area, "sky" if on_sky else system, sector=sector)


def _length(word: str, system: str, degrees: Mapping[str, float], on_sky: bool) -> float:
    """A size in degrees for a shape on the sky, and else in its system's pixels."""
    suffix = word[-1] if word[-1] in "d'\"rpi" else ""
    value = float(word.removesuffix(suffix))
    pixels = {"i": "image", "p": "physical"}.get(suffix)
    if not suffix or pixels == system:
        return value
    if (pixels and pixels not in degrees) or not (on_sky or system in degrees):
        raise ValueError("it mixes pixels and angles, and the data have no pixel scale")
    return value * (degrees[pixels] if pixels else _DEGREES[suffix]) / degrees.get(system, 1)
