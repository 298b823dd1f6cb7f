"""The `meanfield` command. Nothing here imports JAX until a system is to be solved."""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .catalogue import SYSTEMS, System

_LARGEST = 1e18  # of any setting: beside it, a rate of 1 is lost in rounding


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="meanfield",
        description="Equilibria, stability, metrics and sensitivities of the built-in systems.",
    )
    commands = parser.add_subparsers(dest="system", metavar="SYSTEM", required=True)
    for name, system in SYSTEMS.items():
        lines = [f"  {key}={value}\n      {text}" for key, (value, text) in system.settings.items()]
        command = commands.add_parser(
            name,
            help=system.summary,
            description=system.summary,
            epilog="\n".join(["settings, with their defaults:", *lines]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.add_argument("settings", nargs="*", metavar="NAME=VALUE", help="lists take commas")
        command.add_argument("--json", action="store_true", help="print JSON instead of tables")
        command.add_argument("--plot", metavar="FILE", type=Path, help=f"draw {system.picture}")
        if name != "controlled-queue":
            either = command.add_mutually_exclusive_group()
            either.add_argument(
                "--prove", action="store_true", help="prove that no equilibrium is missing"
            )
            either.add_argument(
                "--vary",
                metavar="NAME=LO:HI",
                type=_range,
                help="follow the equilibria over a range, as in arrival[0]=0.005:2, and plot that",
            )
    parser.set_defaults(vary=None, prove=False)
    return parser


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, span = text.partition("=")
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=LO:HI, but got {text!r}") from None
    return name, (low, high)


def _settings(system: System, words: Sequence[str]) -> dict[str, Any]:
    texts = {name: default for name, (default, _) in system.settings.items()}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            raise ValueError(f"Expected NAME=VALUE, with no spaces, but got {word!r}.")
        if name not in texts:
            raise ValueError(f"Unknown setting {name!r}. Known: {', '.join(texts)}.")
        texts[name] = value
    if "graph" in texts and texts["graph"] != system.settings["graph"][0]:
        # The paper's rates by class mean nothing on another graph.
        given = {word.partition("=")[0] for word in words}
        texts["arrival"] = texts["arrival"] if "arrival" in given else "0.4"
    settings = {name: _value(text) for name, text in texts.items()}
    for name, value in settings.items():
        _check_size(name, value if isinstance(value, list) else [value])
    return settings


def _check_size(name: str, values: Sequence[Any]) -> None:
    for value in values:
        if isinstance(value, float) and not abs(value) <= _LARGEST:
            raise ValueError(f"{name} is {value:g}, but must be a number of at most {_LARGEST:g}.")


def _check_plot(path: Path) -> None:
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist, or it is one.")
    from matplotlib.backend_bases import FigureCanvasBase

    known = FigureCanvasBase.get_supported_filetypes()
    if (path.suffix[1:].lower() or "png") not in known:
        raise ValueError(f"Cannot draw {path}: its ending must be one of {', '.join(known)}.")


def _value(text: str) -> Any:
    """A number, a list of numbers, None for `auto`, or else the text, for the system to judge."""
    try:
        numbers = [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        return None if text == "auto" else text
    return numbers if len(numbers) > 1 else numbers[0]


def _keep_compiled_code() -> None:
    """JAX reads these when it is imported. A program that has done so keeps its own settings."""
    if "jax" in sys.modules:
        return
    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "meanfield")
            folder.mkdir(parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder) * os.access(folder, os.W_OK)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, with 1 if a solver fails, or with 2 for bad input."""
    parser = _parser()
    options, more = parser.parse_known_args(argv)  # settings may follow the flags too
    if flags := [word for word in more if word.startswith("-")]:
        parser.error(f"unknown option {flags[0]}")
    system = SYSTEMS[options.system]
    try:
        settings = _settings(system, options.settings + more)
        if options.vary:
            _check_size(*options.vary)
        if options.plot:
            _check_plot(options.plot)
        _keep_compiled_code()
        from .reports import report_on

        report = report_on(options.system, settings, options.vary, options.prove)
        data = {"system": options.system, **report.json()} if options.json else None
        try:
            print(json.dumps(data, indent=2) if data else report.text(), flush=True)
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if options.plot:
            report.save_plot(options.plot)
    except KeyboardInterrupt:
        return 130
    except (ArithmeticError, MemoryError) as error:
        print(f"meanfield: The settings are too extreme ({error!r:.80}).", file=sys.stderr)
        return 2
    except (ValueError, OSError, RuntimeError) as error:
        print(f"meanfield: {error}", file=sys.stderr)
        return 1 if isinstance(error, RuntimeError) else 2
    return 0
