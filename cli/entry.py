"""Parse the command line, run the command, and turn failures into one line and an exit status.

A command is a function: its arguments are the flags, and its docstring the help. Each imports what it needs
when it runs, so that `--help` waits for neither torch nor Numba.

Make Ctrl-C and SIGTERM stop a command, whenever they arrive.
"""

import _thread
import inspect
import json
import os
import signal
import sys
import threading
import warnings
from argparse import ArgumentError
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from importlib.metadata import version
from itertools import takewhile
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from . import emulator_commands, inference_commands, options, simulator_commands
from .options import configuration_files, inline_configuration

_RETRY_SECONDS = 0.01


@contextmanager
def interruptible() -> Iterator[None]:
    """A batch system stops a job with SIGTERM; treat it as Ctrl-C, so that scratch files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    hook = sys.unraisablehook

    def send_again(dropped: Any) -> None:
        """Python drops an exception raised in a finaliser or a C callback, of which Numba has many."""
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            hook(dropped)

    sys.unraisablehook = send_again
    try:
        yield
    finally:
        sys.unraisablehook = hook
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)


FAILED_CHECK = 1
BAD_INPUT = 2
INTERRUPTED = 130

COMMANDS: dict[str, Callable[..., bool | None]] = {
    "demo": inference_commands.demo,
    "simulate": simulator_commands.simulate,
    "train": emulator_commands.train,
    "validate": emulator_commands.validate,
    "observe": simulator_commands.observe,
    "infer": inference_commands.infer,
    "refine": emulator_commands.refine,
    "calibrate": inference_commands.calibrate,
    "compare": inference_commands.compare,
    "threshold": simulator_commands.threshold,
    "info": simulator_commands.info,
}
_POSITIONALS = {
    "validate": ("emulator", None, '"toy", "milky_way", "lisa" or a file.'),
    "refine": ("run", None, "A folder that `gbflow infer` wrote."),
    "compare": ("runs", "+", "Folders that `gbflow infer` wrote."),
    "threshold": ("files", "+", "Catalogues, which are split together as one galaxy."),
    "info": ("file", None, "A file, a run's folder or a shipped emulator's name."),
}
_SWITCHES = {
    "quick": "Fine-tune the shipped emulator, in place of training one from scratch.",
    "resume": "Continue an interrupted run, or extend a finished one.",
    "json": "Print JSON in place of tables.",
    "skip_bad_rows": "Leave out the catalogue's rows in which a needed value is missing or not positive.",
    "iterative": "Also run iterative subtraction, as a cross-check.",
    "waveforms": "Also subtract TDI waveforms, as a check of the rule. It needs the extra `waveforms`.",
    "residual": "Also write residual.h5: the unresolved binaries' TDI waveforms, with noise.",
    "measured": "List amplitude, frequency and frequency derivative, in place of masses and distances.",
    "errors": "Measure the resolved binaries as a fit would, with noise in the strain, ḟ and the sky.",
    "imperfect": "Miss faint and crowded binaries and report false ones, as a real fit does, with errors.",
    "refine": "If the emulator's error shifts the posterior, refine the emulator and sample again.",
    "card": "Record the result in the emulator's model card.",
    "force": "Overwrite existing outputs.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one `gbflow` command, from `arguments` or the command line, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with interruptible(), warnings.catch_warnings():
            say_once = cache(partial(_say, "warning"))
            warnings.showwarning = lambda message, *_, **__: say_once(str(message))
            if _dispatch(arguments) is False:
                return FAILED_CHECK
    except KeyboardInterrupt:
        print("gbflow: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ArgumentError, OSError, MemoryError, ValueError) as error:
        from gbflow.simulator import InputError

        if isinstance(error, ValueError) and not isinstance(error, InputError):
            raise
        _say("error", str(error) or "out of memory")
        return BAD_INPUT
    return 0


def _say(level: str, message: Any) -> None:
    print(f"gbflow: {level}: {' '.join(str(message).split())}", file=sys.stderr)


def _dispatch(arguments: list[str]) -> bool | None:
    """Returns the verdict of a command that gives one."""
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_overview())
        return None
    name, *rest = arguments
    if name == "--version":
        print(f"gbflow {version('gbflow')}")
    elif name not in COMMANDS:
        raise ArgumentError(None, f"unknown command {name!r}; choose from {', '.join(COMMANDS)}")
    elif name == "train":
        inlined = inline_configuration(rest)
        if {"-h", "--help"} & set(rest):
            emulator_commands.train(inlined)
        else:
            with _guarded(configuration_files(rest)):
                emulator_commands.train(inlined)
    else:
        parsed = _parser(name).parse_args(inline_configuration(_with_lists(rest)))
        parsed.pop("config", None)
        given = {k: v.as_dict() if isinstance(v, Namespace) else v for k, v in vars(parsed).items()}
        with _guarded([*configuration_files(rest), *_input_files(given)]):
            return COMMANDS[name](**given)
    return None


def _with_lists(arguments: list[str]) -> list[str]:
    """Make one list of the files that follow `--resolved`, as a shell's wildcard gives them."""
    if "--resolved" not in arguments:
        return arguments
    start = arguments.index("--resolved") + 1
    files = list(takewhile(lambda word: not word.startswith("-"), arguments[start:]))
    given = [json.dumps(files)] if len(files) > 1 else files
    return [*arguments[:start], *given, *_with_lists(arguments[start + len(files) :])]


def _guarded(inputs: list[str]) -> AbstractContextManager[Any]:
    from gbflow.simulator.io.outputs import guarded

    return guarded(inputs)


def _input_files(given: Any, name: str = "") -> Iterator[str]:
    """Whatever any option but `out` could name, so that no command needs to list its inputs."""
    if isinstance(given, dict):
        for key, value in given.items():
            yield from _input_files(value, key) if name or key != "out" else ()
    elif isinstance(given, list | tuple):
        for value in given:
            yield from _input_files(value, name)
    elif isinstance(given, str):
        yield from (given, given.rpartition(":")[0])  # FILE.py:CLASS
        if name in ("run", "runs"):
            yield f"{given}/chain.h5"


def _summary(command: Callable[..., Any]) -> str:
    return (inspect.getdoc(command) or "").splitlines()[0]


def _overview() -> str:
    listing = "\n".join(f"  {name:<11}{_summary(command)}" for name, command in COMMANDS.items())
    return (
        "usage: gbflow COMMAND [options]\n\n"
        f"Simulate, emulate and infer the population of LISA's Galactic binaries.\n\n{listing}\n\n"
        "`gbflow COMMAND --help` lists a command's options."
    )


def _parser(name: str) -> ArgumentParser:
    command = COMMANDS[name]
    accepted = inspect.signature(command).parameters
    parser = ArgumentParser(prog=f"gbflow {name}", description=_summary(command), exit_on_error=False)
    parser.add_argument("--config", action="config", help="A YAML file of these options. Flags override it.")
    positional, count, meaning = _POSITIONALS.get(name, ("", None, ""))
    if positional:
        parser.add_argument(positional, type=str, nargs=count, help=meaning)
    switches = [switch for switch in _SWITCHES if switch in accepted and accepted[switch].annotation is bool]
    handled_here: set[str | int] = {name for name in accepted if name in (positional, "problem", *switches)}
    parser.add_function_arguments(command, as_group=False, skip=handled_here)
    if "problem" in accepted:
        parser.add_function_arguments(options.problem_options, "problem")
    for switch in switches:
        parser.add_argument(f"--{switch}", action="store_true", help=_SWITCHES[switch])
    return parser
