"""The command `jaxcausal`."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from jaxcausal import __version__
from jaxcausal.collector import collection_seldom
from jaxcausal.errors import JaxCausalError, JaxCausalWarning
from jaxcausal.wording import counted

if TYPE_CHECKING:
    from jaxcausal.reports.flow import FlowStage

INCOMPLETE, MISTAKE, FAULT, INTERRUPTED = 1, 2, 3, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcausal",
        description="Correct a study for non-compliance, switching and dropout.",
        epilog="Exit status: 0 done, 1 part of the plan failed, 2 a mistake, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"jaxcausal {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    parsers = {}
    for name, action in {"init": _init, "run": _run, "check": _check, "demo": _demo}.items():
        parsers[name] = commands.add_parser(name, help=action.__doc__, description=action.__doc__)
        parsers[name].set_defaults(action=action)
    for name in ("run", "check"):
        parsers[name].add_argument("plan", type=Path, metavar="PLAN.toml", help="the analysis plan")
        parsers[name].add_argument(
            "--data", type=Path, metavar="FILE", help="use in place of the plan's main table"
        )
    parsers["run"].add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="the folder to write (default: PLAN-results), or a .docx or .html file for the report",
    )
    parsers["demo"].add_argument(
        "--out", type=Path, metavar="DIR", help="the folder to write (default: jaxcausal-demo)"
    )
    parsers["init"].add_argument("file", type=Path, metavar="FILE", help="the data")
    parsers["init"].add_argument(
        "--out", type=Path, metavar="PLAN.toml", help="the plan to write (default: plan.toml)"
    )
    return parser


def _say(text: str, stream: TextIO | None = None) -> None:
    """Print text that may quote a plan or data, without their control characters."""
    stream = stream or sys.stderr
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


# Each command imports what it needs, so that Ctrl-C is handled from the start.


def _init(arguments: argparse.Namespace) -> int:
    """Write a starting plan from a file's columns."""
    from jaxcausal.plans.starting_plan import write_starting_plan

    out = (arguments.out or Path("plan.toml")).expanduser()
    write_starting_plan(arguments.file.expanduser(), out)
    _say(f"Wrote {out}. Read each GUESS and TO DO in it, then: jaxcausal check {out}", sys.stdout)
    return 0


def _check(arguments: argparse.Namespace) -> int:
    """Validate a plan and its data, without fitting."""
    from jaxcausal.plans.check_plan import check_plan

    checked = check_plan(arguments.plan, arguments.data)
    for name, found in checked.warnings.items():
        for message in dict.fromkeys(map(str, found)):
            _say(f"Warning: {name or 'Data'}: {message}")
    lines = [
        f"{arguments.plan} is valid. Nothing was fitted.",
        f"Data: {checked.source.provenance['source']}, as {checked.source.data!r}",
        *map(_stage, checked.source.stages if len(checked.source.stages) > 1 else []),
        f"Estimators: {', '.join(checked.estimators)}",
    ]
    _say("\n".join(lines), sys.stdout)
    return 0


def _stage(stage: FlowStage) -> str:
    subjects = "" if stage.subjects is None else f", {counted(stage.subjects, 'subject')}"
    return f"  {stage.step}: {counted(stage.rows, 'row')}{subjects}. {stage.remark}".rstrip()


def _run(arguments: argparse.Namespace) -> int:
    """Run an analysis plan, and write its report."""
    from jaxcausal.plans.check_plan import check_plan
    from jaxcausal.plans.run_plan import run
    from jaxcausal.reports import output

    out = (arguments.out or Path(f"{arguments.plan.stem}-results")).expanduser()
    announce = (lambda name: _say(f"Fitting {name}")) if sys.stderr.isatty() else None
    results = run(check_plan(arguments.plan, arguments.data), out, announce)
    written = f"{out / output.PAGE}, and in Word {out / output.DOCUMENT}" if out.is_dir() else out
    _say(f"{results!r}\n\nThe report is {written}", sys.stdout)
    for row in (
        results["messages"]
        .sort_values("severity", ascending=False, kind="stable")
        .to_dict("records")
    ):
        _say(f"{row['severity'].capitalize()}: {row['estimator'] or 'Data'}: {row['message']}")
    if not results.complete:
        _say("The run is incomplete: the report lacks the parts that failed.")
    return 0 if results.complete else INCOMPLETE


def _demo(arguments: argparse.Namespace) -> int:
    """Analyse a simulated trial from start to finish."""
    from jaxcausal import demo

    demo.run((arguments.out or Path("jaxcausal-demo")).expanduser())
    return 0


@contextlib.contextmanager
def _stopping_at_once() -> Iterator[None]:
    """Leave on Ctrl-C. As an exception it can be lost, if it arrives during garbage collection."""

    def stop(*_: object) -> None:
        os.write(2, b"\nInterrupted.\n")
        os._exit(INTERRUPTED)

    main_thread = threading.current_thread() is threading.main_thread()
    if not main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Set JAXCAUSAL_TRACEBACK=1 to see tracebacks."""
    arguments = _parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")
    try:
        with _stopping_at_once(), collection_seldom(), warnings.catch_warnings():
            warnings.simplefilter("default", JaxCausalWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
            return arguments.action(arguments)
    except KeyboardInterrupt:
        _say("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return INCOMPLETE
    except Exception as error:
        if os.environ.get("JAXCAUSAL_TRACEBACK"):
            raise
        if isinstance(error, JaxCausalError | OSError):
            _say(f"Error: {error}")
        elif isinstance(error, MemoryError):
            _say("Error: There is not enough memory. Use fewer subjects, draws or grid points.")
        else:
            _say(
                f"Error: jaxcausal failed unexpectedly ({type(error).__name__}: {error}). Run it "
                "again with JAXCAUSAL_TRACEBACK=1 set, and report what that prints."
            )
            return FAULT
        return MISTAKE
