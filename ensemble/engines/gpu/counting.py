"""LLVM IR that fills a histogram on a GPU, with a block for each series.

survey_T(scalars, rows, sizes, in_use[series][PAGES / 32], extremes[series][2])
count_T(scalars, rows, sizes, in_use, starts[series + 1], counts[page in use][BINS])

T is float32 or float64, and `sizes` holds the numbers of draws, scalars and series. `in_use` has
a bit for each page, and `starts` says where each series' pages begin in `counts`. Atomic
operations touch shared memory only, and no result needs clearing beforehand.
"""

from ensemble.engines.gpu.emission import TILE
from ensemble.engines.histogram import BINS, PAGES

THREADS = 256
WORDS = PAGES // 32
# This many pages of a series are counted in one pass over its values.
WINDOW = 32
_SHARED = "ptr addrspace(3)"
_WAIT = "call void @llvm.nvvm.barrier0()"


def source() -> str:
    types = {"float32": "float", "float64": "double"}
    return "\n".join([
        "declare void @llvm.nvvm.barrier0()",
        f"@words = internal addrspace(3) global [{WORDS} x i32] undef",
        f"@ranks = internal addrspace(3) global [{PAGES} x i32] undef",
        f"@bins = internal addrspace(3) global [{WINDOW * BINS} x i32] undef",
        *(kernel(name, real) for name, real in types.items() for kernel in (_survey, _count)),
    ])  # fmt: skip


def _for(i: str, start: object, stop: object, step: int, body: str) -> str:
    return f"""
      br label %{i}.before
    {i}.before:
      br label %{i}.head
    {i}.head:
      %{i} = phi i32 [{start}, %{i}.before], [%{i}.next, %{i}.tail]
      %{i}.more = icmp ult i32 %{i}, {stop}
      br i1 %{i}.more, label %{i}.body, label %{i}.end
    {i}.body:
      {body}
      br label %{i}.tail
    {i}.tail:
      %{i}.next = add i32 %{i}, {step}
      br label %{i}.head
    {i}.end:"""


def _if(flag: str, body: str) -> str:
    return f"""
      br i1 %{flag}, label %{flag}.yes, label %{flag}.end
    {flag}.yes:
      {body}
      br label %{flag}.end
    {flag}.end:"""


def _kernel(name: str, arrays: list[str], body: str) -> str:
    parameters = ", ".join(f"ptr noalias %{x}" for x in ["scalars", "rows", "sizes", *arrays])
    return f"""
    define ptx_kernel void @{name}({parameters}) "nvvm.maxntid"="{THREADS}" {{
      %series = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
      %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
      %draws = load i32, ptr %sizes
      %scalars.at = getelementptr i32, ptr %sizes, i32 1
      %scalars.short = load i32, ptr %scalars.at
      %scalars.size = zext i32 %scalars.short to i64
      %rows.at = getelementptr i32, ptr %sizes, i32 2
      %rows.short = load i32, ptr %rows.at
      %rows.size = zext i32 %rows.short to i64
      %own_words = getelementptr [{WORDS} x i32], ptr %in_use, i32 %series
      {body}
      ret void
    }}"""


def _each_value(real: str, body: str) -> str:
    """Return a loop that runs `body` with the %value, %page and %bin of each successful draw."""
    column = f"[{TILE} x {real}]"
    sound = f"""
      %single = {"bitcast" if real == "float" else "fptrunc"} {real} %value to float
      %bits = bitcast float %single to i32
      %key = lshr i32 %bits, 16
      %page = udiv i32 %key, {BINS}
      %bin = urem i32 %key, {BINS}
      {body}"""
    draw = f"""
      %wide = zext i32 %draw to i64
      %tile = udiv i64 %wide, {TILE}
      %lane = urem i64 %wide, {TILE}
      %check.column = mul i64 %tile, %scalars.size
      %check.at = getelementptr {column}, ptr %scalars, i64 %check.column, i64 %lane
      %check = load {real}, ptr %check.at
      %raw.column = mul i64 %tile, %rows.size
      %raw.tile = getelementptr {column}, ptr %rows, i64 %raw.column, i64 %lane
      %raw.at = getelementptr {column}, ptr %raw.tile, i32 %series
      %raw = load {real}, ptr %raw.at
      ; NaN if the check is not finite, and else 0, which also takes the sign off a zero.
      %poison = fsub {real} %check, %check
      %value = fadd {real} %raw, %poison
      %sound = fcmp ord {real} %value, 0.0
      {_if("sound", sound)}"""
    return _for("draw", "%thread", "%draws", THREADS, draw)


def _survey(name: str, real: str) -> str:
    """Return the first kernel, which finds each series' pages in use, minimum and maximum."""
    pair, infinity = f"[2 x {real}]", "0x7FF0000000000000"

    def widen(tag: str, low: str, high: str) -> str:
        return "".join(
            f"""
      %{tag}.{end} = load {real}, ptr %{end}
      %{tag}.{end}.passed = fcmp {beyond} {real} {value}, %{tag}.{end}
      %{tag}.{end}.new = select i1 %{tag}.{end}.passed, {real} {value}, {real} %{tag}.{end}
      store {real} %{tag}.{end}.new, ptr %{end}"""
            for end, beyond, value in (("low", "olt", low), ("high", "ogt", high))
        )

    def share(tag: str) -> str:
        return f"""
      %{tag}.low = load {real}, ptr %low
      %{tag}.high = load {real}, ptr %high
      store {real} %{tag}.low, {_SHARED} %own.low
      store {real} %{tag}.high, {_SHARED} %own.high"""

    def halve(half: int) -> str:
        """Return a step of the tree reduction: thread i < `half` merges in thread i + `half`."""
        take = f"""
      %low{half}.at = getelementptr {pair}, {_SHARED} %own.low, i32 {half}
      %high{half}.at = getelementptr {pair}, {_SHARED} %own.high, i32 {half}
      %low{half} = load {real}, {_SHARED} %low{half}.at
      %high{half} = load {real}, {_SHARED} %high{half}.at
      {widen(f"taken{half}", f"%low{half}", f"%high{half}")}
      {share(f"shared{half}")}"""
        return f"""
      %takes{half} = icmp ult i32 %thread, {half}
      {_if(f"takes{half}", take)}
      {_WAIT}"""

    mark = f"""
      %word = lshr i32 %page, 5
      %place = and i32 %page, 31
      %bit = shl i32 1, %place
      %word.at = getelementptr i32, {_SHARED} @words, i32 %word
      atomicrmw or {_SHARED} %word.at, i32 %bit monotonic
      {widen("seen", "%value", "%value")}"""
    report_pages = f"""
      %marks = load i32, {_SHARED} %own.word
      %marks.at = getelementptr i32, ptr %own_words, i32 %thread
      store i32 %marks, ptr %marks.at"""
    report_extremes = "".join(
        f"""
      %last.{end} = load {real}, ptr %{end}
      %last.{end}.at = getelementptr {pair}, ptr %extremes, i32 %series, i32 {i}
      store {real} %last.{end}, ptr %last.{end}.at"""
        for i, end in enumerate(("low", "high"))
    )
    body = f"""
      %low = alloca {real}
      %high = alloca {real}
      store {real} {infinity}, ptr %low
      store {real} {infinity.replace("7", "F")}, ptr %high
      %own.low = getelementptr {pair}, {_SHARED} @pairs_{name}, i32 %thread, i32 0
      %own.high = getelementptr {pair}, {_SHARED} @pairs_{name}, i32 %thread, i32 1
      %own.word = getelementptr i32, {_SHARED} @words, i32 %thread
      %clears = icmp ult i32 %thread, {WORDS}
      {_if("clears", f"store i32 0, {_SHARED} %own.word")}
      {_WAIT}
      {_each_value(real, mark)}
      {share("shared")}
      {_WAIT}
      {"".join(halve(THREADS >> k) for k in range(1, THREADS.bit_length()))}
      %reports = icmp ult i32 %thread, {WORDS}
      {_if("reports", report_pages)}
      %leads = icmp eq i32 %thread, 0
      {_if("leads", report_extremes)}"""
    pairs = f"@pairs_{name} = internal addrspace(3) global [{THREADS} x {pair}] undef"
    return pairs + _kernel(f"survey_{name}", ["in_use", "extremes"], body)


def _count(name: str, real: str) -> str:
    """Return the second kernel, which counts in shared memory, WINDOW pages at a time."""
    add_word = """
      %word.at = getelementptr i32, ptr %own_words, i32 %word
      %marks = load i32, ptr %word.at
      %is_own = icmp eq i32 %word, %own.word
      %mask = select i1 %is_own, i32 %below, i32 -1
      %earlier = and i32 %marks, %mask
      %more = call i32 @llvm.ctpop.i32(i32 %earlier)
      %so_far = load i32, ptr %sum
      %grown = add i32 %so_far, %more
      store i32 %grown, ptr %sum"""
    # A page's row is after those of all pages in use before it.
    rank = f"""
      %own.word = lshr i32 %p, 5
      %words.end = add i32 %own.word, 1
      %place = and i32 %p, 31
      %bit = shl i32 1, %place
      %below = sub i32 %bit, 1
      store i32 %first, ptr %sum
      {_for("word", 0, "%words.end", 1, add_word)}
      %rank = load i32, ptr %sum
      %rank.at = getelementptr i32, {_SHARED} @ranks, i32 %p
      store i32 %rank, {_SHARED} %rank.at"""
    clear = f"""
      %cleared.at = getelementptr i32, {_SHARED} @bins, i32 %cleared
      store i32 0, {_SHARED} %cleared.at"""
    add_one = f"""
      %bin.at = getelementptr [{BINS} x i32], {_SHARED} @bins, i32 %near, i32 %bin
      atomicrmw add {_SHARED} %bin.at, i32 1 monotonic"""
    count = f"""
      %row.at = getelementptr i32, {_SHARED} @ranks, i32 %page
      %row = load i32, {_SHARED} %row.at
      %near = sub i32 %row, %window
      %within = icmp ult i32 %near, %pages
      {_if("within", add_one)}"""
    copy = f"""
      %from = getelementptr i32, {_SHARED} @bins, i32 %copied
      %found = load i32, {_SHARED} %from
      %to = getelementptr [{BINS} x i32], ptr %counts, i32 %window, i32 %copied
      store i32 %found, ptr %to"""
    # A thread clears the bins that it copied, so no wait is needed between two windows.
    window = f"""
      %left = sub i32 %last, %window
      %pages = call i32 @llvm.umin.i32(i32 %left, i32 {WINDOW})
      %used = mul i32 %pages, {BINS}
      {_for("cleared", "%thread", "%used", THREADS, clear)}
      {_WAIT}
      {_each_value(real, count)}
      {_WAIT}
      {_for("copied", "%thread", "%used", THREADS, copy)}"""
    body = f"""
      %sum = alloca i32
      %first.at = getelementptr i32, ptr %starts, i32 %series
      %last.at = getelementptr i32, ptr %first.at, i32 1
      %first = load i32, ptr %first.at
      %last = load i32, ptr %last.at
      {_for("p", "%thread", PAGES, THREADS, rank)}
      {_for("window", "%first", "%last", WINDOW, window)}"""
    return _kernel(f"count_{name}", ["in_use", "starts", "counts"], body)
