"""Exit statuses, and the errors that end a command without a traceback."""

import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType

from shard_nipype.errors import InputError, as_command

SUCCESS, FAILURE, WRONG_CALL, INTERRUPTED = 0, 1, 2, 130


def guarded(program: str, command: Callable[[], int]) -> int:
    """Run `command`, with SIGTERM taken as Ctrl-C, so that both stop what was started."""
    main = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, _interrupt) if main else None
    try:
        _check_system()
        with as_command():
            return command()
    except BrokenPipeError:  # the output was piped into a program, such as `head`, that has ended
        return FAILURE
    except (InputError, OSError) as error:
        print(f"{program}: error: {error}", file=sys.stderr)
        return WRONG_CALL if isinstance(error, InputError) else FAILURE
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return INTERRUPTED
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)


def _check_system() -> None:
    if sys.platform == "win32":
        raise InputError(
            "Windows",
            "it is not supported, as it lacks the file locks and signals that runs rely on",
            "Use Linux or macOS; on this machine, WSL 2 or the Docker image.",
        )


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt
