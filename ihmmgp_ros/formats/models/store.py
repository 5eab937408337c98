"""Saves a running node's model, and never overwrites a file that the node did not write."""

from pathlib import Path

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.formats.model_file import drafted, fingerprint, keep_older_format, saving_to
from ihmmgp_ros.formats.models.lock import ModelInUseError, ModelLock
from ihmmgp_ros.formats.outputs.safe_files import free_name, is_protected, keep_beside, put

_BEFORE_RESET, _FALLBACK = "before-reset", "learned"


class ModelStore:
    """Saves to the model file, or to a fallback file beside it. Create it before loading the model.

    Attributes:
        path: The model file, with symbolic links resolved.
        target: Where saves go.
        fallback_reason: Why the target is not `path`; empty if it is.
        is_outdated: Whether the target holds a model that was reset, of which there is no copy yet.
    """

    def __init__(self, path: Path, holder: str) -> None:
        self.path = self.target = path.resolve()
        self.fallback_reason = ""
        self.is_outdated = False
        self._lock = ModelLock(self.path, holder)
        self._expected = fingerprint(self.path)

    def claim(self) -> None:
        """Take the lock, and check that the target can be written.

        Raises:
            ModelInUseError: If another node is learning into the file.
            ModelFileError: If a save would fail.
        """
        with saving_to(self.path):
            self._lock.acquire()
            self._check_target()

    def release(self) -> None:
        """Let another node learn into the file."""
        self._lock.release()

    def save(self, snapshot: NamedArrays) -> Path:
        """Write the model, and return where."""
        with saving_to(self.target):
            try:
                self._lock.acquire()
            except ModelInUseError:  # another node took the lock while the folder was not writable
                if not self.fallback_reason:
                    self._fall_back("is another node's")
            self._check_target()
            with drafted(snapshot, self.target, like=self.path) as draft:
                self._check_target()  # again, since writing takes long
                if self.is_outdated and self.target.exists():
                    keep_beside(self.target, _BEFORE_RESET)
                self.is_outdated = False
                keep_older_format(self.target)
                written = fingerprint(draft)
                try:
                    put(draft, self.target)
                finally:
                    self._expected = self._expected if draft.exists() else written
        return self.target

    def archive(self, snapshot: NamedArrays) -> Path:
        """Write a model that is about to be reset to a new file, and return its path."""
        with saving_to(self.path):
            kept = free_name(self.path, _BEFORE_RESET)
            with drafted(snapshot, kept, like=self.path) as draft:
                put(draft, kept)
        return kept

    def _check_target(self) -> None:
        if is_protected(self.target):
            self._fall_back("is write-protected")
        elif fingerprint(self.target) not in (None, self._expected):
            self._fall_back("was changed from outside")

    def _fall_back(self, reason: str) -> None:
        previous, self.target = self.target, free_name(self.path, _FALLBACK)
        self._expected, self.is_outdated = None, False
        self.fallback_reason = (
            f"{previous} {reason}, so it stays as it is, and this node saves to {self.target}"
        )
