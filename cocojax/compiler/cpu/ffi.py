"""The CPU kernel's entry point for XLA's foreign function interface (FFI), and its threads."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from cocojax.compiler.emit.writer import Register, Writer

# Each FFI struct's fields, up to the last that is used. The byte offsets below follow from them.
_START = "size_t struct_size; * extension_start;"
_LAYOUT = {
    "CallFrame": f"{_START} * api; * ctx; XLA_FFI_ExecutionStage stage; XLA_FFI_Args args; "
    "XLA_FFI_Rets rets;",
    "Args": f"{_START} int64_t size; * types; * args; }}",
    "Rets": f"{_START} int64_t size; * types; * rets; }}",
    "Buffer": f"{_START} XLA_FFI_DataType dtype; * data;",
    "Api_Version": f"{_START} int major_version; int minor_version; }}",
    "Metadata": "size_t struct_size; XLA_FFI_Api_Version api_version;",
    "Metadata_Extension": "extension extension_base; * metadata;",
    "extension": "size_t struct_size; extension_type type; * next; }",
}
_ARGUMENTS, _RESULTS, _DATA = 72, 112, 24


@functools.cache
def known_version() -> int | None:
    """The FFI's minor version, or None if jaxlib's header is missing or has an unknown layout."""
    try:
        text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return None
    return version_in(text)


def version_in(header: str) -> int | None:
    """The minor version in the text of XLA's c_api.h, or None if its layout is not `_LAYOUT`."""
    text = re.sub(r"\s+", " ", re.sub(r"//.*", "", header))
    text = re.sub(r"XLA_FFI_(InternalExtension|Extension)_Type\b", "extension_type", text)
    text = re.sub(r"XLA_FFI_(InternalExtension|Extension_Base)\b", "extension", text)
    text = re.sub(r"(const |struct )?\w+\*+ ", "* ", text).replace("struct XLA_FFI_", "struct ")
    version = re.search(r"XLA_FFI_API_MAJOR 0 .*?#define XLA_FFI_API_MINOR (\d+)", text)
    is_known = all(f"struct {name} {{ {fields}" in text for name, fields in _LAYOUT.items())
    return int(version[1]) if version and is_known and "Extension_Metadata = 1" in text else None


def buffer(out: Writer, index: int, arguments: int) -> Register:
    """Emit the loads of a buffer's address. Arguments are numbered first, and then results."""
    table, index = (_ARGUMENTS, index) if index < arguments else (_RESULTS, index - arguments)
    pointer = Register("%frame", "ptr")
    for offset in (table, 8 * index, _DATA):
        field = out.let(f"getelementptr i8, {pointer}, i64 {offset}", "ptr", first=True)
        pointer = out.let(f"load ptr, {field}", "ptr", first=True)
    return pointer


class Frame:
    """The parts of an `XLA_FFI_CallFrame` that a kernel reads, for calling it without XLA."""

    def __init__(self, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        self._arrays = [*arguments, *results]
        self._buffers = np.zeros((len(self._arrays), _DATA // 8 + 1), np.uint64)
        self._buffers[:, -1] = [array.ctypes.data for array in self._arrays]
        self._table = np.array([row.ctypes.data for row in self._buffers], np.uint64)
        self._frame = np.zeros(_RESULTS // 8 + 1, np.uint64)
        self._frame[_ARGUMENTS // 8] = self._table.ctypes.data
        self._frame[_RESULTS // 8] = self._table[len(arguments) :].ctypes.data
        self.address = self._frame.ctypes.data


def handler(threads: int) -> str:
    """The LLVM of `@handler`, which answers XLA's query for metadata, or else calls `@play`."""
    alone = "call void @play(ptr %frame, ptr null, i64 0, i64 1)"
    return f"""
define ptr @handler(ptr %frame) {{
  %extension.field = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.field
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %run, label %look
look:
  %type.field = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.field
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %answer, label %run
answer:
  %metadata.field = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.field
  %version = getelementptr i8, ptr %metadata, i64 24
  store <2 x i32> <i32 0, i32 {known_version()}>, ptr %version, align 4
  ret ptr null
run:
  {alone if threads == 1 else "call void @play_as_team(ptr %frame)"}
  ret ptr null
}}
{_TEAM.replace("HELPERS", str(threads - 1)) * (threads > 1)}"""


# `%team` has four words: the call frame, the number of threads once that is known, the number of
# helper threads that have taken an index, and the total of arrivals at barriers. The team is as
# many threads as could be started, and they last for one call.
# A new thread inherits the floating-point mode, in which XLA flushes denormals.
_TEAM = """
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
declare i32 @sched_yield()

define internal void @play_as_team(ptr %frame) {
entry:
  %team = alloca [4 x i64], align 64
  %helpers = alloca [HELPERS x ptr]
  store [4 x i64] zeroinitializer, ptr %team
  store ptr %frame, ptr %team
  br label %start
start:
  %tried = phi i64 [0, %entry], [%tried.next, %start]
  %started = phi i64 [0, %entry], [%count, %start]
  %new = getelementptr ptr, ptr %helpers, i64 %started
  %error = call i32 @pthread_create(ptr %new, ptr null, ptr @help, ptr %team)
  %runs = icmp eq i32 %error, 0
  %one = zext i1 %runs to i64
  %count = add i64 %started, %one
  %tried.next = add i64 %tried, 1
  %more = icmp ult i64 %tried.next, HELPERS
  br i1 %more, label %start, label %lead
lead:
  %size = add i64 %count, 1
  %size.field = getelementptr i64, ptr %team, i64 1
  store atomic i64 %size, ptr %size.field release, align 8
  call void @play(ptr %frame, ptr %team, i64 0, i64 %size)
  br label %next
next:
  %joined = phi i64 [0, %lead], [%joined.next, %join]
  %left = icmp ult i64 %joined, %count
  br i1 %left, label %join, label %end
join:
  %place = getelementptr ptr, ptr %helpers, i64 %joined
  %helper = load ptr, ptr %place
  call i32 @pthread_join(ptr %helper, ptr null)
  %joined.next = add i64 %joined, 1
  br label %next
end:
  ret void
}

define internal ptr @help(ptr %team) {
  %size.field = getelementptr i64, ptr %team, i64 1
  call void @await(ptr %size.field, i64 1)
  %size = load atomic i64, ptr %size.field acquire, align 8
  %numbered = getelementptr i64, ptr %team, i64 2
  %before = atomicrmw add ptr %numbered, i64 1 monotonic
  %member = add i64 %before, 1
  %frame = load ptr, ptr %team
  call void @play(ptr %frame, ptr %team, i64 %member, i64 %size)
  ret ptr null
}

define internal void @barrier(ptr %team, i64 %size) noinline {
  %arrivals = getelementptr i64, ptr %team, i64 3
  %before = atomicrmw add ptr %arrivals, i64 1 acq_rel
  %ahead = urem i64 %before, %size
  %passed = sub i64 %before, %ahead
  %all = add i64 %passed, %size
  call void @await(ptr %arrivals, i64 %all)
  ret void
}

define internal void @await(ptr %counter, i64 %least) noinline {
entry:
  br label %look
look:
  %looks = phi i64 [0, %entry], [%looks.next, %wait], [%looks.next, %yield]
  %now = load atomic i64, ptr %counter acquire, align 8
  %reached = icmp uge i64 %now, %least
  br i1 %reached, label %end, label %wait
wait:
  %looks.next = add i64 %looks, 1
  %long = icmp ugt i64 %looks, 4000
  br i1 %long, label %yield, label %look
yield:
  call i32 @sched_yield()
  br label %look
end:
  ret void
}
"""
