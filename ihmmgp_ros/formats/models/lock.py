"""Lets one process at a time learn into a model file. The kernel frees the lock of one that dies."""

import errno
import fcntl
import os
import socket
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ihmmgp_ros.errors import ModelFileError


class ModelInUseError(ModelFileError):
    """Another node learns into this model file."""


class ModelLock:
    """Locks a hidden file beside the model, since compaction replaces the model file itself."""

    def __init__(self, model: Path, holder: str) -> None:
        self._model = model
        self._path = model.with_name(f".{model.name}.lock")
        self._holder = f"{holder} (process {os.getpid()} on {socket.gethostname()})"
        self._file: BinaryIO | None = None

    def acquire(self) -> None:
        """Take the lock, or make sure that it is still held.

        Raises:
            ModelInUseError: If another has it.
            OSError: If the folder cannot be written.
        """
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self._path.parent, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, "its folder is not writable")
        while not self._is_held():  # the previous holder deletes the file when it releases the lock
            self.release()
            self._file = self._locked_file()
            if not self._file.writable():  # another user's node was killed
                self.release()
                if self._path.exists():
                    raise PermissionError(errno.EACCES, f"{self._path} is another user's")

    def release(self) -> None:
        """Give the lock up, if it is held."""
        if self._is_held():
            with suppress(OSError):
                self._path.unlink()
        if self._file:
            self._file.close()
        self._file = None

    def _is_held(self) -> bool:
        with suppress(OSError):
            return bool(self._file and os.path.samestat(os.fstat(self._file.fileno()), self._path.stat()))
        return False

    def _locked_file(self) -> BinaryIO:
        is_foreign = self._path.exists() and not os.access(self._path, os.W_OK)
        file = self._path.open("rb", buffering=0) if is_foreign else self._path.open("a+b", buffering=0)
        try:
            # NFS refuses an exclusive lock to a reader. A shared one also shows whether anybody holds it.
            fcntl.flock(file, (fcntl.LOCK_SH if is_foreign else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            with file:
                holder = os.pread(file.fileno(), 1000, 0).decode(errors="replace") or "another node"
            raise ModelInUseError(
                f"{holder} is learning into {self._model}; "
                "stop it, choose another model_path, or set learn to false"
            ) from None
        except OSError:
            pass  # this file system has no locks; ModelStore still detects another's writes
        with suppress(OSError):  # on a full disk, the lock works without the holder's name
            file.truncate(0)
            file.write(self._holder.encode())
        return file
