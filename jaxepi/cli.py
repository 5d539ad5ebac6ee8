"""The command line. Reports are imported only once the arguments have been read, to keep help and mistakes quick."""

import argparse
import atexit
import contextlib
import datetime
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from jaxepi import checks, messages
from jaxepi.forecasting.forecast import checked_model
from jaxepi.reports.folders import output_folder
from jaxepi.version import __version__

_BUILT_IN = ("rsv", "si_vital", "covid", "si", "sis", "sir")
_BAD_INPUT = (ValueError, TypeError, OSError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 1 for a failed check, 2 for bad input and 130 if interrupted."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), messages.only_if_watched():
            warnings.showwarning = _show_warning
            status = arguments.command(arguments) or 0
            sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxepi: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough; Python must not flush again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        place = _place_in_file(error, getattr(arguments, "model", ""))
        if not place and not isinstance(error, _BAD_INPUT):
            raise
        print(f"jaxepi: error: {place}{_one_line(error, named=bool(place))}", file=sys.stderr)
        return 2
    return status


@contextlib.contextmanager
def _writing(arguments: argparse.Namespace, name: str) -> Iterator[Path]:
    """The folder of a command that writes tables and figures."""
    with output_folder(arguments.out, name, overwrite=arguments.overwrite) as out:
        import matplotlib

        matplotlib.use("Agg")
        atexit.register(gc.freeze)  # Collecting garbage on the way out would take half a second.
        yield out


def _run(arguments: argparse.Namespace) -> None:
    name, built_in = arguments.model, arguments.model in _BUILT_IN
    is_package = (Path(name) / "__init__.py").is_file()
    if not (built_in or is_package or Path(name).is_file()):
        if Path(name).is_dir():
            raise ValueError(f"{name!r} is a folder without an __init__.py, which would define its model.")
        if name.endswith(".py") or os.sep in name:
            raise ValueError(f"There is no file {name!r}.")
        raise ValueError(f"{checks.unknown('model', name, _BUILT_IN)} Or give a Python file that defines one.")
    if not (built_in or is_package) and Path(name).suffix != ".py":
        raise ValueError(f"{name!r} is not a Python file, whose name would end in .py.")
    names = [parameter for parameter, _ in arguments.set]
    if twice := [parameter for parameter in names if names.count(parameter) > 1]:
        raise ValueError(f"--set gives {twice[0]} twice. Keep one.")
    with _writing(arguments, name if built_in else Path(name).resolve().stem) as out:
        from jaxepi.reports import models
        from jaxepi.reports.study import Study

        options: dict[str, int] = {} if arguments.size is None else {"size": arguments.size}
        options |= {"refine": False} if arguments.no_refine else {}
        model, write = models.built_in(name, options) if built_in else models.from_file(Path(name), options)
        settings = {key: getattr(arguments, key) for key in ("replicates", "steps", "seed")}
        with Study(model, out, scenarios=arguments.scenario, params=dict(arguments.set), **settings) as study:
            write(study)
        study.report.finish()


def _check(arguments: argparse.Namespace) -> int:
    from jaxepi.reports import check

    return 0 if check.run(arguments.replicates) else 1


def _convergence(arguments: argparse.Namespace) -> None:
    with _writing(arguments, "convergence") as out:
        from jaxepi.reports import convergence

        convergence.run(out=out, replicates=arguments.replicates, seed=arguments.seed)


def _calibrate_rsv(arguments: argparse.Namespace) -> None:
    if not arguments.data.is_file():
        raise ValueError(f"There is no file {str(arguments.data)!r}. --data takes RSV-NET's CSV export.")
    with _writing(arguments, "calibrate-rsv") as out:
        from jaxepi.reports import calibration_rsv

        calibration_rsv.run(data=arguments.data, season=arguments.season, out=out, **_search_options(arguments))


def _calibrate_school(arguments: argparse.Namespace) -> None:
    with _writing(arguments, "calibrate-school") as out:
        from jaxepi.reports import calibration_school

        calibration_school.run(out=out, **_search_options(arguments))


def _forecast(arguments: argparse.Namespace) -> None:
    if not arguments.data.is_file():
        raise ValueError(f"There is no file {str(arguments.data)!r}. --data takes the hub's file of target data.")
    name = checked_model(arguments.name or f"jaxepi-{arguments.disease}")
    with _writing(arguments, f"forecast-{arguments.disease}") as out:
        from jaxepi.reports import forecast_flu, forecast_hub, forecast_rsv

        task = {"data": arguments.data, "locations": arguments.location, "dates": arguments.reference_date}
        disease = forecast_flu if arguments.disease == "flu" else forecast_rsv
        forecast_hub.run(disease, name=name, out=out, seed=arguments.seed, **task)


def _search_options(arguments: argparse.Namespace) -> dict[str, int]:
    return {"seed": arguments.seed} | ({} if arguments.budget is None else {"budget": arguments.budget})


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a similar option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxepi: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="jaxepi", description="Epidemics on dynamic contact networks.", epilog="Try: jaxepi run rsv"
    )
    parser.add_argument("--version", action="version", version=f"jaxepi {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = _command(commands, "run", _run, "Run a model's scenarios, print its report, and write tables and figures.")
    run.add_argument("model", metavar="MODEL", help=f"{', '.join(_BUILT_IN)}, or a Python file or package of your own")
    run.add_argument("--replicates", type=_whole(1), default=1000, metavar="N", help="of each scenario (default: 1000)")
    run.add_argument("--size", type=_whole(2), metavar="N", help="people at the start (default: the model's)")
    run.add_argument("--steps", type=_whole(1), metavar="N", help="the last time step (default: the model's)")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    run.add_argument("--scenario", metavar="NAME", help="run this one; may be repeated (default: all)", **repeated)
    run.add_argument("--set", type=_setting, metavar="NAME=VALUE", help="a parameter; may be repeated", **repeated)
    run.add_argument("--no-refine", action="store_true", help="fit the networks by EpiModel's approximation")

    check = _command(
        commands, "check", _check, "Print versions and devices, test a few exact laws, and time the device."
    )
    check.add_argument("--replicates", type=_whole(10), default=4096, metavar="N", help="(default: 4096)")

    study = _command(commands, "convergence", _convergence, "Show how chance in the rsv model falls as it grows.")
    study.add_argument("--replicates", type=_whole(2), default=1000, metavar="N", help="at each size (default: 1000)")

    about = "Fit a model to surveillance data."
    fits = commands.add_parser("calibrate", help=about, description=about).add_subparsers(required=True, metavar="FIT")
    rsv = _command(fits, "rsv", _calibrate_rsv, "Fit the rsv model to a season of RSV-NET, and compare its scenarios.")
    rsv.add_argument("--data", type=Path, required=True, metavar="FILE", help="RSV-NET's CSV export")
    rsv.add_argument("--season", required=True, help="such as 2023-24")
    school = _command(fits, "school", _calibrate_school, "Fit an SIR model to influenza in a boarding school in 1978.")
    for fit in (rsv, school):
        fit.add_argument("--budget", type=_whole(1), metavar="N", help="the most runs to make")

    hub = _command(commands, "forecast", _forecast, "Forecast weekly admissions, for CDC's forecasting hubs.")
    hub.add_argument("disease", choices=("flu", "rsv"), help="for FluSight, or for the RSV Forecast Hub")
    hub.add_argument("--data", type=Path, required=True, metavar="FILE", help="the hub's target data")
    hub.add_argument("--location", action="append", required=True, help="such as 06 or US; may be repeated")
    dated: dict[str, Any] = {"type": _date, "action": "append", "required": True, "metavar": "DATE"}
    hub.add_argument("--reference-date", help="the Saturday that ends horizon 0; may be repeated", **dated)
    hub.add_argument("--name", metavar="TEAM-MODEL", help="in the hub's file names (default: jaxepi-flu or jaxepi-rsv)")

    for each in (run, study, rsv, school, hub):
        each.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="the random seed (default: 0)")
        each.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: new, in jaxepi-output)")
        each.add_argument("--overwrite", action="store_true", help="replace files of the same name in that folder")
    return parser


def _command(
    commands: Any, name: str, function: Callable[[argparse.Namespace], int | None], about: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=about, description=about)
    parser.set_defaults(command=function)
    return parser


def _whole(low: int, high: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            return checks.whole_number("it", float(text), low, high)
        except ValueError:
            raise argparse.ArgumentTypeError(f"needs a whole number from {low} to {high:,}, not {text!r}") from None

    return parse


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs a date such as 2026-01-10, not {text!r}") from None


def _setting(text: str) -> tuple[str, float | list[float] | str]:
    """A parameter's name and value: a number, a fraction, true or false, a list of them, or a word."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, such as inf_prob=0.2, not {text!r}")
    try:
        if value.startswith("[") and value.endswith("]"):
            return name, [_value(part) for part in value[1:-1].split(",")]
        return name, _value(value)
    except (ValueError, ArithmeticError):
        if value[:1].isalpha():
            return name, value
        wanted = "a number such as 0.2 or 1/7, true, false, a word, or a list such as [0.1,0.2]"
        raise argparse.ArgumentTypeError(f"{name} needs {wanted}, not {value!r}") from None


def _value(text: str) -> bool | float:
    text = text.strip().lower()
    if text in ("true", "false"):
        return text == "true"
    return float(Fraction(text) if "/" in text else text)


def _place_in_file(error: BaseException | None, model: str) -> str:
    """The innermost line of the user's file or package that led to an error, if any did."""
    place = ""
    while error is not None and model and model not in _BUILT_IN:
        lines = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        lines += [(error.filename or "", error.lineno)] if isinstance(error, SyntaxError) else []
        for file, line in lines:
            if os.path.isfile(file) and Path(file).resolve().is_relative_to(own := Path(model).resolve()):
                place = (
                    f"{model if own.is_file() else Path(model, Path(file).resolve().relative_to(own))}, line {line}: "
                )
        error = error.__cause__
    return place


def _one_line(error: Exception, *, named: bool) -> str:
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    kind = type(error).__name__
    return " ".join((f"{kind}: {text}" if named and text else text or kind).split())


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"jaxepi: warning: {message}", file=sys.stderr)
