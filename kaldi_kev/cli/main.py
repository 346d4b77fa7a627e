"""Runs a command, with logging and exit status by Kaldi's conventions."""

from __future__ import annotations

import contextlib
import gc
import importlib
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence

from kaldi_kev import __version__
from kaldi_kev.core import progress
from kaldi_kev.core.errors import KevError, NothingDoneError, UsageError

logger = logging.getLogger("kaldi_kev")

# Each command's module and summary. The command is the function of its name there, whose docstring is its usage.
COMMANDS = {
    "align": ("recordings", "write a TextGrid for each recording, and say which to check"),
    "enrol": ("recordings", "write a model for each speaker, from recordings; also spelt enroll"),
    "export": ("recordings", "write a speaker's model from their profile"),
    "train-space": ("recordings", "learn a speaker space from recordings"),
    "train": ("spaces", "learn a speaker space from reference speakers"),
    "adapt": ("tables", "write a model for each new speaker"),
    "acc-stats": ("tables", "accumulate or add up speaker statistics"),
    "train-edt": ("spaces", "train a model of eigencentroids plus delta trees"),
    "compute-likes": ("tables", "write exact KEV log-likelihoods for latgen-faster-mapped"),
    "copy-models": ("tables", "copy adapted models, filling in missing speakers"),
    "evaluate": ("evaluation", "measure error rates by method and amount of speech"),
    "from-lhotse": ("ecosystem", "write a Kaldi data folder from lhotse manifests"),
    "forward-backward": ("ecosystem", "write soft posteriors from transcript graphs, with k2"),
    "draw-space": ("spaces", "draw a space's eigenvalues and reference speakers, as SVG"),
    "info": ("info", "describe a file or a table"),
    "link": ("link", "put the recipe steps into a Kaldi recipe folder, as kev/"),
    "step": ("step", "plan, work and finish for the recipe steps; private to them"),
    "demo": ("evaluation", "adapt to synthetic voices, with no Kaldi and no corpus"),
}


_SUMMARIES = "".join(f"  {name:<17} {summary}\n" for name, (_, summary) in COMMANDS.items())
_OVERVIEW = f"Usage: kaldi-kev COMMAND [--name=value ...] ARGUMENT ...\n\n{_SUMMARIES}\nEach has --help."


class _KaldiLog(logging.Handler):
    """Logs each message on one line in Kaldi's form, as `summarize_warnings.pl` expects. Its name is the program's."""

    def emit(self, record: logging.LogRecord) -> None:
        level = {logging.DEBUG: "VLOG[1]", logging.INFO: "LOG"}.get(record.levelno, record.levelname)
        message = " ".join(record.getMessage().splitlines())
        erase = "\r\x1b[K" if progress.enabled else ""
        with contextlib.suppress(OSError):
            sys.stderr.write(f"{erase}{level} ({self.name}[{__version__}]) {message}\n")


@contextlib.contextmanager
def _logging(program: str) -> Iterator[None]:
    handler, level = _KaldiLog(), logger.level
    handler.name = program
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    progress.enabled = sys.stderr.isatty()
    try:
        yield
    finally:
        progress.enabled = False
        logger.removeHandler(handler)
        logger.setLevel(level)


def _dispatch(name: str, words: Sequence[str]) -> None:
    module = importlib.import_module(f"kaldi_kev.cli.{COMMANDS[name][0]}")
    if name == "step":  # It has a syntax of its own, and rewrites files that it has read.
        return module.act(words)
    from kaldi_kev.cli.parser import Call, HelpWantedError
    from kaldi_kev.core.outputs import protecting_inputs

    command = getattr(module, name.replace("-", "_"))
    with protecting_inputs(), contextlib.suppress(HelpWantedError):
        command(Call(name, command.__doc__ or "", words))


def main(words: Sequence[str]) -> int:
    """Run a command line. The status is 0, 1 for wrong usage or nothing done, or 255 for an error."""
    if words[:1] in (["--version"], ["--help"], ["-h"]):
        print(f"kaldi-kev {__version__}" if words[0] == "--version" else _OVERVIEW)
        return 0
    name = words[0].replace("enroll", "enrol") if words else ""
    with _logging(f"kaldi-kev {name}" if name in COMMANDS else "kaldi-kev"):
        try:
            if name not in COMMANDS:
                print(_OVERVIEW, file=sys.stderr)
                raise UsageError(f"{name!r} is not a command; choose one of those above")
            _dispatch(name, words[1:])
            return 0
        except KevError as error:
            logger.error("%s", error)
            return 1 if isinstance(error, UsageError | NothingDoneError) else 255
        except MemoryError:
            logger.error("Out of memory; give the job more, or use fewer threads")
        except OSError as error:
            path = error.filename or "I/O"
            logger.error("%s: %s; check the path, its permissions and free space", path, error.strerror)
        except KeyboardInterrupt:
            logger.error("Interrupted; only finished files were kept")
        return 255


def tune_process() -> None:
    """Tune BLAS and memory for a process of our own. Call it before NumPy is imported."""
    import ctypes

    # --num-threads spreads speakers over processes. BLAS threads would oversubscribe cores under --nj.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"
    gc.set_threshold(20000)  # Dictionaries and graphs are many small objects, with no cycles to be found among them.
    # Have glibc reuse the memory of NumPy's temporaries: fresh pages cost more than the sums on them.
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 256 << 20)  # M_TRIM_THRESHOLD


def run() -> None:
    """Run the `kaldi-kev` program, and exit with its status."""
    tune_process()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    status = main(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:  # Already reported. Keep the interpreter from trying again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        status = status or 255
    gc.freeze()  # The interpreter need not search all objects for cycles as it exits.
    sys.exit(status)
