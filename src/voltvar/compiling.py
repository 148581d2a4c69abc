"""Machine code for the inner loops, by numba, kept on disk between runs.

numba's own cache looks at one source file's time stamp: it misses a change in a function that is
called from another file, and recompiles after any edit of its own. Here the code is filed under a
digest of everything that goes into it. numba is imported at the first call, not before.

That cache, and the options that make calls cheap, are not part of numba's public interface. So they
are tried once, and if they fail then or later, plain `njit` gives the same results more slowly.
"""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, overload

from . import code_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARIES = {"numpy", "numba", "scipy"}
_FAST_MATH = ("contract", "reassoc", "nsz", "arcp")  # NaN and infinity keep their meaning
_lock = threading.RLock()
_said: set[str] = set()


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
        self._builds: dict[bool, _Built] = {}
        self._needs_plain = False

    def build(self, plain: bool) -> _Built:
        with _lock:
            if plain not in self._builds:
                self._builds[plain] = _build(self._function, self._options, plain)
        return self._builds[plain]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._options.inner:
            raise TypeError(f"only compiled code can call {self._function.__name__}")
        if self._needs_plain or not _internals_work():
            return self.build(plain=True).value(*args, **kwargs)
        try:
            return self.build(plain=False).value(*args, **kwargs)
        except sys.modules["numba"].NumbaError as error:
            # Which operations compile without counting references depends on numba's version.
            result = self.build(plain=True).value(*args, **kwargs)
            self._needs_plain = True
            note_fallback(error)
            return result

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
    closure values are constants, and may be functions. `function.__wrapped__` is the Python
    original.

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
def _helper(function: types.FunctionType, plain: bool) -> _Built:
    return _build(function, _Options(inner=True), plain)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _resolve(value: Any, names: list[str], plain: bool) -> _Built:
    """What compiled code sees in place of a global value, and a text that changes when it does."""
    if isinstance(value, _Compiled):
        return value.build(plain)
    if isinstance(value, types.FunctionType) and value.__module__.split(".")[0] not in _LIBRARIES:
        return _helper(value, plain)
    if isinstance(value, types.ModuleType):
        if value.__name__.split(".")[0] in _LIBRARIES | sys.stdlib_module_names:
            return _Built(value, value.__name__)
        used = {
            name: _resolve(member, [n for n in names if n != name], plain)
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


def _build(function: Any, options: _Options, plain: bool) -> _Built:
    """Give numba a copy of a function that sees compiled forms of all that it calls."""
    codes = list(_codes(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    scope = function.__globals__
    used = {name: _resolve(scope[name], names, plain) for name in names if name in scope}
    cells = [_resolve(cell.cell_contents, names, plain) for cell in function.__closure__ or ()]
    recipe = (
        [(code.co_code, code.co_names, code.co_varnames, _constants(code)) for code in codes],
        [built.digest for built in (*used.values(), *cells)],
        function.__module__,
        function.__qualname__,
        function.__defaults__,
        options,
        plain,
    )
    digest = _digest(repr(recipe))
    copy = types.FunctionType(
        function.__code__,
        scope | {name: built.value for name, built in used.items()},
        function.__name__,
        function.__defaults__,
        tuple(types.CellType(built.value) for built in cells),
    )
    # The linker tells functions apart by name alone, and two closures share theirs.
    copy.__qualname__ = f"{function.__name__}_{digest}"
    cache = None if plain else _DiskCache(function.__name__, digest)
    return _Built(_jit(copy, options, cache), digest)


def _jit(function: Any, options: _Options, cache: "_DiskCache | None") -> Any:
    """numba's dispatcher for a function. Without a cache, it uses only the public interface."""
    import numba

    njit: Any = functools.partial(
        numba.njit, nogil=True, error_model="numpy", fastmath=options.fast and set(_FAST_MATH)
    )
    if cache is None:
        return njit(function)
    dispatcher = njit(
        function,
        forceinline=options.inline,
        no_cpython_wrapper=options.inner,
        no_cfunc_wrapper=True,
        _nrt=options.allocates,
    )
    del dispatcher._cache  # raises if numba no longer keeps its cache there
    dispatcher._cache = cache
    return dispatcher


@functools.cache
def _internals_work() -> bool:
    """Whether a small function can be compiled with the private options, stored and loaded."""
    try:
        for _ in range(2):  # the second finds what the first has stored
            cache = _DiskCache("trial", "", quiet=True)
            answer = _jit(lambda x: x + 1, _Options(allocates=False), cache)(1)
        if cache.fault or answer != 2:
            raise cache.fault or ArithmeticError(f"1 + 1 gave {answer}")
    except Exception as error:
        note_fallback(error)
        return False
    return True


def note_fallback(error: Exception) -> None:
    """Tell the user that plain code is used, because numba's internals raised this error."""
    import numba

    cause = f"{type(error).__name__}: {error}".splitlines()[0][:100]
    _say_once(
        "fallback",
        f"note: numba {numba.__version__} does not work as voltvar expects ({cause}), so plain "
        "code is compiled instead. The results are the same, but take longer. To mend that, "
        "upgrade voltvar or install an earlier numba.",
    )


def _say_once(topic: str, text: str) -> None:
    if topic not in _said:
        _said.add(topic)
        print(text, file=sys.stderr, flush=True)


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


@dataclass
class _DiskCache:
    """Stands in for numba's cache, with a file for each signature of one function.

    Code that cannot be stored or loaded only costs a compilation. The error is kept in `fault`.
    """

    name: str
    digest: str
    quiet: bool = False
    fault: Exception | None = None

    def _key(self, signature: Any, codegen: Any) -> str:
        arguments = [_type_text(kind) for kind in getattr(signature, "args", signature)]
        versions = [sys.modules[name].__version__ for name in ("numba", "llvmlite", "numpy")]
        tools = sys.version, versions, os.getenv("NUMBA_BOUNDSCHECK"), codegen.magic_tuple()
        return _digest(repr((self.digest, arguments, tools)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        if payload := code_cache.load(self.name, self._key(signature, context.codegen())):
            try:
                return CompileResult._rebuild(context, *pickle.loads(payload))
            except Exception as error:
                self.fault = error
        if not self.quiet:
            ending = "Only the first use waits for this."
            if not code_cache.cache_folder():
                ending = "To wait only once, set VOLTVAR_CACHE to a folder that only you can write."
            _say_once("compiling", f"Compiling the numerical code for this machine. {ending}")
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        try:
            if not result.library.has_dynamic_globals:
                key = self._key(signature, result.codegen)
                code_cache.store(self.name, key, dumps(result._reduce()))
        except Exception as error:
            self.fault = error
