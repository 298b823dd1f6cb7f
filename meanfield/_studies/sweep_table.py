"""`sweep_table`: a sweep as a plain table."""

from collections.abc import Sequence

import numpy as np

from .._display.tables import entries
from .._errors import ModelError, Status
from .._lazy import pd, xr
from .._model.params import unknown


def sweep_table(dataset: "xr.Dataset", show: str | Sequence[str] | None = None) -> "pd.DataFrame":
    """A row for each point of a `sweep`, with its parameters and the variables named in `show`.

    The default is all of them. An array has a column for each entry, and the status is in words.

    >>> import meanfield as mf
    >>> from systems import RandomChoice
    >>> print(mf.sweep_table(mf.sweep(RandomChoice(0), {"load": [0.5, 1.1]}), "mean_queue"))
       load  mean_queue          status
    0   0.5    0.632843              ok
    1   1.1         NaN  no equilibrium
    """
    from .._display.netcdf import with_own_names

    dataset = with_own_names(dataset)
    known, status = [str(name) for name in dataset.data_vars], dataset["status"]
    names = [show] if isinstance(show, str) else list(show or known)
    for name in names:
        if name not in known:
            raise ModelError(unknown("variable", name, known))
    # An array parameter has the numbers of its rows as a coordinate, and its values beside that.
    axes = {
        str(name): f"{name}_values" if f"{name}_values" in dataset.coords else name
        for name in status.coords
    }
    columns: dict[str, np.ndarray] = {}
    for name, source in (axes | {name: name for name in names if name != "status"}).items():
        array = dataset[source].broadcast_like(status).transpose(*status.dims, ...).values
        columns.update(entries({name: array.reshape(-1, *array.shape[status.ndim :])}, leading=1))
    return pd.DataFrame(columns | {"status": [str(Status(code)) for code in status.values.flat]})
