"""A system's results, as tables, as JSON and as a picture."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import meanfield as mf

_MOST_STATES = 20_000  # for which eigenvalues are worth their time here


@dataclasses.dataclass
class Report:
    data: dict[str, Any]
    tables: list[str]
    draw: Callable[[], Any]  # returns the axes

    def add(self, key: str, title: str, values: dict[str, Any]) -> None:
        """One more table, of named values."""
        self.data[key], width = values, max(map(len, values))
        rows = [f"  {name:{width}}  {_text(value)}" for name, value in values.items()]
        self.tables.append("\n".join([title, *rows]))

    def text(self) -> str:
        return "\n\n".join(self.tables)

    def json(self) -> dict[str, Any]:
        return _plain(self.data)

    def save_plot(self, path: Path) -> None:
        import matplotlib

        matplotlib.use("agg")
        self.draw().figure.savefig(path, dpi=150, format=path.suffix[1:] or "png")


def _text(value: Any) -> str:
    if np.ndim(value):
        return f"[{', '.join(map(_text, np.asarray(value).tolist()))}]"
    return str(value) if isinstance(value, (str, bool)) else f"{float(value):.6g}"


def _plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, and what is not finite becomes null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def equilibria_report(
    found: mf.Equilibria, metrics: Sequence[str], draw: Callable[[], Any]
) -> Report:
    """These equilibria, with the derivatives of the `metrics` at each."""
    items, tables = [], [repr(found)]
    for i, eq in enumerate(found):
        stability = eq.stability
        item = {"kind": stability.kind, "unstable_dim": stability.unstable_dim}
        lines = [f"Equilibrium {i}: {stability.kind}"]
        if _is_small(eq):
            item["rightmost_eigenvalue"] = rightmost = float(stability.eigenvalues[0].real)
            item["relaxation_time"] = stability.relaxation_time
            lines[0] += f", rightmost eigenvalue {rightmost:.6g}"
        try:
            slopes = {name: mf.sensitivity(eq, name) for name in metrics}
            lines += map(repr, slopes.values())
        except mf.SolverError as error:
            slopes = {}
            lines.append(str(error))
        items.append(
            {
                **item,
                "residual": eq.residual,
                "edge_mass": eq.edge_mass,
                "metrics": eq.metrics,
                "sensitivity": slopes,
            }
        )
        tables.append("\n".join(lines))
    data: dict[str, Any] = {"params": found.model.params, "completeness": found.completeness}
    data["equilibria"] = items
    if found.undecided:
        data["undecided"] = found.undecided
        tables += [f"Undecided: {_text(low)} to {_text(high)}" for low, high in found.undecided]
    return Report(data, tables, draw)


def diagram_report(model: mf.Model, parameter: str, span: Any) -> Report:
    """The branches of equilibria as `parameter` goes over `span`."""
    diagram = mf.continuation(model, parameter, span)

    def items(results: Sequence[Any], *names: str) -> list[dict[str, Any]]:
        return [{name: getattr(result, name) for name in names} for result in results]

    data = {
        "params": model.params,
        "varied": parameter,
        "points": items(diagram.points, "kind", "parameter", "metrics"),
        "branches": items(diagram.branches, "parameter", "unstable_dim", "metrics", "ends"),
    }
    return Report(data, [repr(diagram)], diagram.plot)


def _is_small(eq: mf.Equilibrium) -> bool:
    try:
        return eq.x.size <= _MOST_STATES
    except mf.ModelError:  # too many states to list
        return False
