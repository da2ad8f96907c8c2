"""JAX's persistent cache of compiled programs, in a folder that is private, bounded and sound."""

import contextlib
import os
import stat
import zlib
from pathlib import Path

import jax
import platformdirs

from cocojax.core.errors import InputError
from cocojax.jax_internals.runtime import reset_cache
from cocojax.jax_internals.settings import config
from cocojax.runtime.paths import user_path

MOST_BYTES = 2**28
# JAX's own threshold, a second, would leave out most of a short command's programs.
_LEAST_COMPILE_SECONDS = 0.1
_OFF = ("off", "0", "false", "no")
_FOLDER = "jax_compilation_cache_dir"
# An empty folder, whose time is that of the last look for damaged entries.
_CHECKED = ".checked"
_ZSTD = b"\x28\xb5\x2f\xfd"

# Each of JAX's settings that is ours for now: what it was before, and what we made it.
_changed: dict[str, tuple[object, object]] = {}


def use_cache(cache: bool | str | os.PathLike[str]) -> None:
    """As `configure` says. A cache that the user has set up for JAX is left as it is."""
    _give_back_settings()
    if cache is True and (setting := os.environ.get("COCOJAX_CACHE")):
        cache = setting.lower() not in _OFF and setting
    if cache is False:
        return
    if not (cache is True or (isinstance(cache, str | os.PathLike) and os.fspath(cache))):
        raise InputError(f"cache must be True, False or a folder, but is {cache!r}.")
    if config.jax_compilation_cache_dir or not config.jax_enable_compilation_cache:
        return
    folder = platformdirs.user_cache_path("cocojax") if cache is True else user_path(cache)
    _make_private(folder)
    for name, usual, ours in (
        (_FOLDER, config.jax_compilation_cache_dir, str(folder.resolve())),
        ("jax_compilation_cache_max_size", -1, MOST_BYTES),
        ("jax_persistent_cache_min_compile_time_secs", 1, _LEAST_COMPILE_SECONDS),
    ):
        if getattr(config, name) == usual:
            _changed[name] = usual, ours
            config.update(name, ours)
    reset_cache()
    drop_damaged_entries()


def cache_folder() -> Path | None:
    """Ours, if it is in use."""
    folder = getattr(jax.config, _FOLDER)
    return Path(folder) if _FOLDER in _changed and folder == _changed[_FOLDER][1] else None


def drop_damaged_entries() -> None:
    """Of those that have changed since the last look. JAX would never replace one."""
    if (folder := cache_folder()) is None:
        return
    with contextlib.suppress(OSError, InputError):  # JAX does without a folder that it cannot use.
        _make_private(folder)
        mark = folder / _CHECKED
        since = mark.stat().st_mtime_ns if mark.exists() else 0
        mark.mkdir(exist_ok=True)
        os.utime(mark)
        for entry in folder.glob("*-cache"):
            with contextlib.suppress(FileNotFoundError):  # Another process has dropped it.
                if entry.stat().st_mtime_ns >= since and _is_damaged(entry):
                    entry.unlink()


def _is_damaged(entry: Path) -> bool:
    """JAX writes an entry once, by zlib or else zstd, and then a file for the time of its use."""
    used = entry.with_name(f"{entry.name.removesuffix('-cache')}-atime")
    if not used.exists() or used.stat().st_mtime_ns < entry.stat().st_mtime_ns:
        return True
    content = entry.read_bytes()
    try:
        return not (content.startswith(_ZSTD) or zlib.decompress(content))
    except zlib.error:
        return True


def _make_private(folder: Path) -> None:
    """Loading a program runs it, so nobody else may be able to plant one."""
    try:
        folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        raise InputError(
            f"Cannot keep compiled programs in {folder}: {error.strerror}. Choose another folder."
        ) from None
    shared = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if os.name == "posix" and (shared or status.st_uid != os.getuid()):
        raise InputError(
            f"Others can open {folder}, so compiled programs are not kept there. "
            "Choose a new folder, or make it yours alone with chmod 700."
        )


def _give_back_settings() -> None:
    """Except for any that the user has changed since."""
    for name, (usual, ours) in _changed.items():
        if getattr(jax.config, name) == ours:
            jax.config.update(name, usual)
    if _changed:
        reset_cache()
    _changed.clear()
