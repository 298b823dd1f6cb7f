"""Datasets with names such as β, which SciPy's writer of netCDF cannot encode."""

import json
import unicodedata
from importlib.util import find_spec
from typing import Any

import xarray as xr

from .._storage.stored import reduce

_OWN_NAMES = "own_names"  # the attribute of a file that has the names as they were


class Spelling(xr.Dataset):
    """A dataset that hands such names to SciPy spelt out, as `beta`."""

    __slots__ = ()
    __reduce__ = reduce

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        dataset = xr.Dataset(self.data_vars, self.coords, self.attrs)
        default = "other" if find_spec("netCDF4") or find_spec("h5netcdf") else "scipy"
        if (options.get("engine") or default) == "scipy":
            names = _spellings(self)
            dataset = dataset.rename(names)
            dataset.attrs[_OWN_NAMES] = json.dumps({new: old for old, new in names.items()})
        return dataset.to_netcdf(*arguments, **options)


def savable(dataset: xr.Dataset) -> xr.Dataset:
    if not _spellings(dataset):
        return dataset
    return Spelling(dataset.data_vars, dataset.coords, dataset.attrs)


def with_own_names(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset that was read from a file, with the names that it had."""
    names = json.loads(dataset.attrs.get(_OWN_NAMES, "{}"))
    return dataset.rename({new: names[new] for new in _names(dataset) if new in names})


def _names(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name in dict.fromkeys([*dataset.variables, *dataset.dims])]


def _spellings(dataset: xr.Dataset) -> dict[str, str]:
    names = _names(dataset)
    spellings: dict[str, str] = {}
    for name in filter(_needs_spelling, names):
        spelt = "".join(map(_spelt, unicodedata.normalize("NFKC", name)))
        while spelt in names or spelt in spellings.values():
            spelt += "_"
        spellings[name] = spelt
    return spellings


def _needs_spelling(text: str) -> bool:
    return any(ord(letter) > 255 for letter in text)  # past Latin-1


def _spelt(letter: str) -> str:
    if not _needs_spelling(letter):
        return letter
    name = unicodedata.name(letter, f"u{ord(letter):x}").split()[-1].replace("LAMDA", "LAMBDA")
    return name.capitalize() if letter.isupper() else name.lower()
