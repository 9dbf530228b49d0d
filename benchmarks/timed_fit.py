"""One default fit in this process, for performance.py: timed_fit.py SCENE OUT FITS."""

import importlib
import json
import sys
import time

import xarray as xr


def count_transforms(sizes: list[int]) -> None:
    """Record the size of every FFT and spherical transform."""
    ducc0 = importlib.import_module("ducc0")

    def counted(transform):
        def call(*arguments, **options):
            result = transform(*arguments, **options)
            sizes.append(
                max(result.size, *(a.size for a in (*arguments, options.get("map", result))))
            )
            return result

        return call

    for name in ("separable_fht", "r2c", "c2r"):
        setattr(ducc0.fft, name, counted(getattr(ducc0.fft, name)))
    for name in ("synthesis", "adjoint_synthesis"):
        setattr(ducc0.sht, name, counted(getattr(ducc0.sht, name)))


def main(scene: str, out: str, fits: str) -> None:
    ds, sizes, times = xr.load_dataset(scene), [], [time.perf_counter()]
    importlib.import_module("d3po_xr")
    times.append(time.perf_counter())
    count_transforms(sizes)
    for _ in range(int(fits)):
        result = ds.d3po.fit(progress=False)
        times.append(time.perf_counter())
    result[["diffuse", "points", "diffuse_std"]].to_netcdf(out)
    figures = {
        "import": times[1] - times[0],
        "seconds": times[2] - times[1],
        "again": times[-1] - times[-2],
        "transforms": round(sum(sizes) / ds.counts.size),
        "cycles": result.cycles if result.converged else "not converged",
        "sources": int((~result.d3po.sources().tentative).sum()),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
