"""Machine code for the inner loops, by numba, kept on disk between runs.

numba's own cache looks at one source file's time stamp: it misses a change in a function that is
called from another file, and recompiles after any edit of its own. Here the code is filed under a
digest of everything that goes into it. numba is imported at the first call, not before.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import stat
import sys
import tempfile
import threading
import time
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast, overload

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARIES = {"numpy", "numba", "scipy"}
_FAST_MATH = ("contract", "reassoc", "nsz", "arcp")  # NaN and infinity keep their meaning
_UNUSED_FOR_S = 90 * 86400
_lock = threading.RLock()


class _Options(NamedTuple):
    fast: bool = False
    allocates: bool = True
    inline: bool = False
    inner: bool = False


class _Built(NamedTuple):
    value: Any
    digest: str


class _Compiled:
    """A function that becomes machine code when it is first called."""

    def __init__(self, function: Any, options: _Options) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._built: _Built | None = None

    def build(self) -> _Built:
        with _lock:
            self._built = self._built or _build(self._function, self._options)
        return self._built

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._options.inner:
            raise TypeError(f"only compiled code can call {self._function.__name__}")
        return (self._built or self.build()).value(*args, **kwargs)

    def __reduce__(self) -> str:
        return str(self._function.__qualname__)


@overload
def compiled(function: Function, /) -> Function: ...
@overload
def compiled(
    *, fast: bool = False, allocates: bool = True, inline: bool = False, inner: bool = False
) -> Callable[[Function], Function]: ...
def compiled(
    function: Any = None,
    /,
    *,
    fast: bool = False,
    allocates: bool = True,
    inline: bool = False,
    inner: bool = False,
) -> Any:
    """Compile a function, with the plain Python functions that it calls, at its first call.

    It releases the GIL, divides by zero as numpy does, and may not call itself. Global and
    closure values are constants. `function.__wrapped__` is the Python original.

    Parameters
    ----------
    function
        The function, when the decorator is used bare.
    fast
        Let sums be reordered and fused, so that loops vectorise.
    allocates
        False for a function that makes and returns no array. It then counts no references, which
        makes it quicker to compile and far quicker to call.
    inline
        Always merge it into its compiled callers.
    inner
        Only compiled code calls it, so the slow work of an entry from Python is saved.
    """
    options = _Options(fast, allocates, inline, inner)
    if function is None:
        return lambda later: _Compiled(later, options)
    return _Compiled(function, options)


@functools.cache
def _helper(function: types.FunctionType) -> _Built:
    return _build(function, _Options(inner=True))


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _resolve(value: Any, names: list[str]) -> _Built:
    """What compiled code sees in place of a global value, and a text that changes when it does."""
    if isinstance(value, _Compiled):
        return value.build()
    if isinstance(value, types.FunctionType) and value.__module__.split(".")[0] not in _LIBRARIES:
        return _helper(value)
    if isinstance(value, types.ModuleType):
        if value.__name__.split(".")[0] in _LIBRARIES | sys.stdlib_module_names:
            return _Built(value, value.__name__)
        used = {
            name: _resolve(member, [n for n in names if n != name])
            for name in names
            if (member := getattr(value, name, None)) is not None
        }
        view = types.ModuleType(value.__name__)
        vars(view).update({name: built.value for name, built in used.items()})
        return _Built(view, repr({name: built.digest for name, built in used.items()}))
    if hasattr(value, "tobytes") and not isinstance(value, type):
        return _Built(value, repr((value.dtype, value.shape, value.tobytes())))
    if isinstance(value, type):
        members = list(getattr(value, "__members__", {}).values())
        layout = getattr(value, "_fields", ()), getattr(value, "_field_defaults", {}), members
        return _Built(value, repr((value, layout)))
    if callable(value):
        return _Built(value, getattr(value, "__name__", "") + _extension_digest(value))
    return _Built(value, repr(value))


def _extension_digest(value: Any) -> str:
    """An intrinsic of ours writes machine code itself, so its whole module stands for it."""
    if type(value).__module__ != "numba.core.extending":
        return ""
    return _digest(inspect.getsource(sys.modules[value.__module__]))


def _build(function: Any, options: _Options) -> _Built:
    import numba

    codes = list(_codes(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    scope = function.__globals__
    used = {name: _resolve(scope[name], names) for name in names if name in scope}
    cells = [_resolve(cell.cell_contents, names) for cell in function.__closure__ or ()]
    recipe = (
        [(code.co_code, code.co_names, code.co_varnames, _constants(code)) for code in codes],
        [built.digest for built in (*used.values(), *cells)],
        function.__module__,
        function.__qualname__,
        function.__defaults__,
        options,
    )
    digest = _digest(repr(recipe))
    twin = types.FunctionType(
        function.__code__,
        scope | {name: built.value for name, built in used.items()},
        function.__name__,
        function.__defaults__,
        tuple(types.CellType(built.value) for built in cells),
    )
    # The linker tells functions apart by name alone, and two closures share theirs.
    twin.__qualname__ = f"{function.__name__}_{digest}"
    dispatcher = cast(Any, numba.njit)(
        twin,
        nogil=True,
        error_model="numpy",
        fastmath=set(_FAST_MATH) if options.fast else False,
        forceinline=options.inline,
        no_cpython_wrapper=options.inner,
        no_cfunc_wrapper=True,
        _nrt=options.allocates,
    )
    dispatcher._cache = _DiskCache(function.__name__, digest)
    return _Built(dispatcher, digest)


def _constants(code: types.CodeType) -> list[Any]:
    return [
        sorted(map(repr, value)) if isinstance(value, frozenset) else value
        for value in code.co_consts
        if not isinstance(value, types.CodeType)
    ]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _type_text(kind: Any) -> str:
    """numba's name for a type, with the fields of named tuples, which that name leaves out."""
    inner = [_type_text(member) for member in getattr(kind, "types", ())]
    return f"{kind}{getattr(kind, 'instance_class', '')}{getattr(kind, 'fields', '')}{inner}"


class _DiskCache:
    """Stands in for numba's cache: one file per function and signature, replaced in one move, so
    that processes need no lock. A file that cannot be read or written only costs a compilation.
    """

    def __init__(self, name: str, digest: str) -> None:
        self._name, self._digest = name, digest
        self.cache_path = cache_folder()

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        import numba
        import numpy

        arguments = [_type_text(kind) for kind in getattr(signature, "args", signature)]
        tools = sys.version, numba.__version__, numpy.__version__, os.getenv("NUMBA_BOUNDSCHECK")
        key = _digest(repr((self._digest, arguments, tools, codegen.magic_tuple())))
        return self.cache_path and self.cache_path / f"{self._name}-{key}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        if path := self._path(signature, context.codegen()):
            with contextlib.suppress(Exception):
                stored = path.read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    with contextlib.suppress(OSError):
                        path.touch()
                    return CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        path = self._path(signature, result.codegen)
        if path is None or result.library.has_dynamic_globals:
            return
        draft = path.with_suffix(f".{os.urandom(6).hex()}.code")
        with contextlib.suppress(Exception):
            payload = dumps(result._reduce())
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
            for other in path.parent.glob(f"{self._name}-*.code"):
                if other.stat().st_mtime < time.time() - _UNUSED_FOR_S:
                    other.unlink()


@functools.cache
def _announce() -> None:
    if cache_folder():
        ending = "Only the first use waits for this."
    else:
        ending = "To wait only once, set VOLTVAR_CACHE to a folder that you can write."
    print(f"Compiling the numerical code for this machine. {ending}", file=sys.stderr, flush=True)


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("VOLTVAR_CACHE"):
        yield Path(chosen)
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        yield Path(base, "voltvar")
    with contextlib.suppress(RuntimeError):  # an account without a home
        yield Path.home() / ".cache" / "voltvar"
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir(), f"voltvar-cache-{getattr(os, 'getuid', str)()}")


@functools.cache
def cache_folder() -> Path | None:
    """The first place for compiled code that this user, and nobody else, can write."""
    for base in _candidates():
        with contextlib.suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder = base / "compiled"
            folder.mkdir(mode=0o700, exist_ok=True)
            if _is_ours(base) and _is_ours(folder) and os.access(folder, os.W_OK):
                return folder
    return None


def _is_ours(folder: Path) -> bool:
    """What is stored there is run, so nobody else may be able to put it there."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    owners = {status.st_uid, folder.lstat().st_uid}
    return owners == {os.getuid()} and not status.st_mode & stat.S_IWOTH
