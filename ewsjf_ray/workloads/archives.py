"""The files of a folder or an archive. Nothing is unpacked to disk."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

from ewsjf_ray.workloads.tables import TraceError

MAX_FILE_BYTES = 2**30
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError)


def is_tar(path: Path) -> bool:
    return ".tar" in path.suffixes or path.suffix == ".tgz"


def files_in(path: Path, wanted: Callable[[str], object]) -> Iterator[tuple[str, bytes]]:
    """The name and content of each file whose base name is `wanted`. A plain file yields itself."""

    def is_wanted(name: str) -> bool:
        base = PurePosixPath(name).name
        # macOS adds hidden files to archives.
        return not base.startswith(".") and bool(wanted(base))

    try:
        yield from _files_in(path, is_wanted)
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise TraceError(f"the archive is damaged ({cause})") from None


def _files_in(path: Path, is_wanted: Callable[[str], bool]) -> Iterator[tuple[str, bytes]]:
    if path.is_dir():
        for file in path.rglob("*"):
            if is_wanted(file.name) and file.is_file():
                yield file.relative_to(path).as_posix(), file.read_bytes()
    elif zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as zipped:
            for name in filter(is_wanted, zipped.namelist()):
                with zipped.open(name) as entry:
                    yield name, entry.read(MAX_FILE_BYTES)
    elif is_tar(path):
        with tarfile.open(path) as archive:
            for member in archive:
                wanted = member.isfile() and is_wanted(member.name)
                if wanted and (content := archive.extractfile(member)):
                    yield member.name, content.read(MAX_FILE_BYTES)
    else:
        yield path.name, path.read_bytes()
