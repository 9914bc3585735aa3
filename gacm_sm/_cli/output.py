"""A command's files, which appear together or not at all."""

import shutil
import signal
import threading
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from gacm_sm._messages import OptionError, listing
from gacm_sm._tables.writing import (
    as_tsv,
    inherit_rights,
    partial_name,
    warn_of_quotes,
    write_whole,
)


class Output:
    """Files go to a hidden folder, and move into place when the block ends without an error.

    ``names`` are all that the command can write. With ``overwrite``, those of an earlier run go
    even if this one does not write them, so that the folder never mixes two runs.
    """

    def __init__(self, folder: str, names: Sequence[str], overwrite: bool) -> None:
        self._folder, self._names = Path(folder).expanduser().resolve(), names
        self._given, self._overwrite = folder, overwrite
        nearest = next(path for path in (self._folder, *self._folder.parents) if path.exists())
        if not nearest.is_dir():
            raise OptionError(
                f"--out names a folder, but {nearest} is a file. Choose another name."
            )
        self._hidden = nearest / partial_name()

    def __enter__(self) -> "Output":
        # Before any long work.
        self._earlier()
        try:
            # Where it will not become the folder itself, it may hold a private file's successor.
            self._hidden.mkdir(0o700 if self._folder.exists() else 0o777)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._given) from None
        return self

    def __exit__(self, failure: type | None, error: BaseException | None, trace: object) -> None:
        try:
            if failure is None:
                self._publish()
            elif isinstance(error, OSError) and self._hidden.name in str(error.filename):
                raise OSError(error.errno, error.strerror, self._given) from None
        finally:
            shutil.rmtree(self._hidden, ignore_errors=True)

    def path(self, name: str) -> Path:
        assert name in self._names
        return self._hidden / name

    def write(self, name: str, content: str | bytes) -> None:
        # A path on the command line may hold bytes that are no text.
        data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
        write_whole(self.path(name), data)

    def table(self, name: str, table: pd.DataFrame) -> None:
        text, quoted = as_tsv(table)
        warn_of_quotes(quoted, name)
        self.write(name, text)

    def written(self, log_name: str) -> str:
        """A sentence for the end of the output."""
        names = [name for name in self._names if name == log_name or self.path(name).exists()]
        return f"Wrote to {self._given}: {', '.join(names)}"

    def _earlier(self) -> list[str]:
        found = [name for name in self._names if (self._folder / name).exists()]
        if found and not self._overwrite:
            raise FileExistsError(
                f"{self._given} already holds {listing(found, 3)}. Choose another --out, or pass "
                "--overwrite to replace the earlier results."
            )
        if folders := [name for name in found if (self._folder / name).is_dir()]:
            raise IsADirectoryError(
                f"{self._given} has a folder named {listing(folders)}. Choose another --out."
            )
        return found

    def _publish(self) -> None:
        # Again, since another run may have finished in the meantime.
        earlier = self._earlier()
        if threading.current_thread() is threading.main_thread():
            # The work is done, and stopping now would mix two runs. main() restores these.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        if not self._folder.exists():
            self._folder.parent.mkdir(parents=True, exist_ok=True)
            self._hidden.rename(self._folder)
            return
        new = [path.name for path in self._hidden.iterdir()]
        for name in new:
            inherit_rights(self._folder / name, self._hidden / name)
        moves = [(self._folder / name, self._hidden / f"old.{name}") for name in earlier]
        moves += [(self._hidden / name, self._folder / name) for name in new]
        for done, (source, target) in enumerate(moves):
            try:
                source.rename(target)
            except OSError:
                # On Windows, a table that is open in Excel cannot be moved.
                for source, target in reversed(moves[:done]):
                    target.rename(source)
                raise
