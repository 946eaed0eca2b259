"""One PTX instruction as a C statement. Anything not known here, a modifier included, is refused.

Approximate instructions (`ex2.approx`, `div.full`) give the rounded exact value, which is within
the error that NVIDIA allows them, but is not a GPU's last bit.
"""

import re
from collections.abc import Callable

_TYPE = re.compile(r"[bus](8|16|32|64)|f32|f64|pred")
_SPECIAL = re.compile(r"%(n?tid|n?ctaid)\.([xyz])|%laneid")
_SPACES = {"global": "GLOBAL", "const": "GLOBAL", "shared": "SHARED", "local": "LOCAL"}
# Threads take turns here, so ordering and caching change nothing.
_HINTS = {
    *("nc", "volatile", "relaxed", "acquire", "release", "acq_rel", "sc", "cta", "gpu", "gl"),
    *("sys", "ca", "cg", "cs", "uni", "sync", "aligned"),
}
_DIRECTIONS = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_ORDER = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ORDER |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
_ON_FLOATS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "__builtin_fabs{f}({0})",
    "min": "least({0}, {1})",
    "max": "-least(-{0}, -{1})",
    "rcp": "1 / {0}",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__builtin_log2({0})",
    "sin": "__builtin_sin({0})",
    "cos": "__builtin_cos({0})",
    "tanh": "__builtin_tanh({0})",
    "copysign": "__builtin_copysign{f}({1}, {0})",
}
_ON_INTEGERS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    # PTX leaves a division by zero unspecified, and does not trap.
    "div": "{1} ? (__int128){0} / {1} : -1",
    "rem": "{1} ? (__int128){0} % {1} : -1",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "not": "~{0}",
    "popc": "__builtin_popcountl({0})",
    "clz": "{0} ? __builtin_clzl({0}) - 64 + {bits} : {bits}",
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _LOGIC.items()},
}


class UnknownPtxError(Exception):
    pass


def identifier(name: str) -> str:
    if not re.fullmatch(r"[%$\w]+", name):
        raise UnknownPtxError(f"cannot read the name {name}")
    return "x_" + name.replace("%", "$p")


def split(text: str) -> list[str]:
    """At the commas that are outside brackets."""
    return [part.strip() for part in re.findall(r"(?:\{.*?\}|\(.*?\)|[^,])+", text)]


def c_type(kind: str) -> str:
    if not _TYPE.fullmatch(kind):
        raise UnknownPtxError(f"unknown type {kind}")
    return "u8" if kind == "pred" else kind.replace("b", "u")


def bits(kind: str) -> int:
    return int(c_type(kind)[1:])


class Instruction:
    """`addresses` has the C for the address of each variable."""

    def __init__(self, text: str, line: int, addresses: dict[str, str]) -> None:
        opcode, _, operands = text.partition(" ")
        self.name, *parts = re.sub("::(entry|func|cta)", "", opcode).split(".")
        self.kinds = [part for part in parts if _TYPE.fullmatch(part)]
        self.kind = self.kinds[-1] if self.kinds else ""
        self.modifiers = [part for part in parts if part not in {*self.kinds, *_HINTS}]
        self.operands, self.line, self.addresses = split(operands), line, addresses

    def statement(self) -> str:
        carries = "cc" in self.modifiers or self.name in ("addc", "subc", "madc")
        found = self._carry() if carries else _WRITERS.get(self.name, Instruction._arithmetic)(self)
        if self.modifiers:
            raise UnknownPtxError(f"unknown modifier .{self.modifiers[0]}")
        return found

    def _take(self, *choices: str) -> str:
        found = next((each for each in self.modifiers if each in choices), "")
        if found:
            self.modifiers.remove(found)
        return found

    def read(self, operand: str, kind: str) -> str:
        member = c_type(kind)
        if operand.startswith("!"):
            return f"!{self.read(operand[1:], kind)}"
        if re.fullmatch(r"0[fF]\w{8}|0[dD]\w{16}", operand):
            own = "f32" if len(operand) == 10 else "f64"
            return f"({member})(Register){{0x{operand[2:]}}}.{own if kind[0] == 'f' else member}"
        if re.fullmatch(r"-?(0x[\da-fA-F]+|\d+)U?", operand):
            number = int(operand.rstrip("U"), 0)
            return str(int(number != 0)) if kind == "pred" else f"({member}){number % 2**64}ul"
        if found := _SPECIAL.fullmatch(operand):
            field = f"{found[1]}[{'xyz'.index(found[2])}]" if found[1] else "laneid"
            return f"({member})thread->{field}"
        if operand in self.addresses:
            return f"({member}){self.addresses[operand]}"
        return f"{identifier(operand)}.{member}"

    def _sources(self, *kinds: str) -> list[str]:
        kinds = kinds or (self.kind,) * (len(self.operands) - 1)
        return [self.read(*pair) for pair in zip(self.operands[1:], kinds, strict=True)]

    def _write(self, value: str, kind: str = "", to: str = "") -> str:
        to, kind = to or self.operands[0], kind or self.kind
        if to == "_":
            return ""
        if kind[0] == "f":
            return f"{identifier(to)}.{kind} = {value};"
        # A register may be wider than the type, and is then filled by its sign or with zeros.
        return f"{identifier(to)}.u64 = ({c_type(kind)})({value}){' & 1' * (kind == 'pred')};"

    def _flush(self) -> Callable[[str, str], str]:
        asked = self._take("ftz")
        return lambda value, kind: f"FLUSH({value})" if asked and kind == "f32" else value

    def _rounded(self, value: str, kind: str, flush: Callable[[str, str], str]) -> str:
        value = f"SATURATE(({kind})({value}))" if self._take("sat") else value
        if not (direction := _DIRECTIONS.get(self._take("rn", "approx", "full", *_DIRECTIONS))):
            return self._write(flush(value, kind), kind)
        value = re.sub(r"x_[\w$]+(?=\.)|\(Register\)\{\w+\}", r"OPAQUE(\g<0>)", value)
        rounded = f"fesetround({direction}); volatile {kind} v = {value}; fesetround(FE_TONEAREST);"
        return rounded + self._write(flush("v", kind), kind)

    def _arithmetic(self) -> str:
        table = _ON_FLOATS if self.kind.startswith("f") else _ON_INTEGERS
        if self.name not in table:
            raise UnknownPtxError("unknown instruction")
        if table is _ON_INTEGERS:
            return self._write(table[self.name].format(*self._sources(), bits=bits(self.kind)))
        flush = self._flush()
        x = [flush(source, self.kind) for source in self._sources()]
        value = table[self.name].format(*x, f="f" * (self.kind == "f32"))
        if self._take("NaN"):
            value = f'__builtin_isunordered({x[0]}, {x[1]}) ? __builtin_nan("") : {value}'
        return self._rounded(value, self.kind, flush)

    def _multiply(self) -> str:
        if self.kind.startswith("f"):
            self.name = self.name.replace("mad", "fma")
            return self._arithmetic()
        part, width = self._take("lo", "hi", "wide"), bits(self.kind)
        result = f"{self.kind[0]}{2 * width}" if part == "wide" else self.kind
        a, b, *c = self._sources(self.kind, self.kind, *[result] * (self.name == "mad"))
        product = f"(u64)((unsigned __int128){a} * {b} >> {width})"
        return self._write(" + ".join([product if part == "hi" else f"(u64){a} * {b}", *c]), result)

    def _carry(self) -> str:
        width, sign = bits(self.kind), "-" if self.name.startswith("sub") else "+"
        *factors, b = self._sources()
        a = f"(unsigned __int128){' * '.join(factors)}"
        if self.name.startswith("mad") and self._take("lo", "hi") == "hi":
            a += f" >> {width}"
        carried = f"{sign} thread->carry" * self.name.endswith("c")
        total = f"unsigned __int128 v = (unsigned __int128)(u{width})({a}) {sign} (u{width}){b}"
        kept = f"thread->carry = v >> {width} & 1;" * bool(self._take("cc"))
        return f"{total} {carried}; {kept} {self._write('v')}"

    def _shift(self) -> str:
        a, by = self._sources(self.kind, "u32")
        if self.name == "shl":
            return self._write(f"{by} < 64 ? (u64){a} << {by} : 0")
        return self._write(f"(__int128){a} >> ({by} < 64 ? {by} : 64)")

    def _funnel(self) -> str:
        low, high, by = self._sources()
        by = f"({by} & 31)" if self._take("wrap", "clamp") == "wrap" else f"({by} < 32 ? {by} : 32)"
        both = f"((u64){high} << 32 | {low})"
        left = self._take("l", "r") == "l"
        return self._write(f"{both} << {by} >> 32" if left else f"{both} >> {by}")

    def _bit_field(self) -> str:
        if self.name == "prmt":
            return self._write(f"permute({', '.join(self._sources())})")
        *x, first, length = self._sources(*[self.kind] * (len(self.operands) - 3), "u8", "u8")
        given = ", ".join([*x, first, length, str(bits(self.kind))])
        signed = int(self.kind[0] == "s")
        return self._write(f"insert({given})" if x[1:] else f"extract({given}, {signed})")

    def _compare(self) -> str:
        flush, test = self._flush(), self.modifiers.pop(0)
        a, b = (flush(self.read(x, self.kind), self.kind) for x in self.operands[1:3])
        unordered = f"__builtin_isunordered({a}, {b})"
        if test in ("nan", "num"):
            value = "!" * (test == "num") + unordered
        elif test in _ORDER:
            ordered = f" && !{unordered}" * (test == "ne" and self.kind[0] == "f")
            value = f"{a} {_ORDER[test]} {b}{ordered}"
        elif test.removesuffix("u") in _ORDER:
            value = f"{a} {_ORDER[test[:2]]} {b} || {unordered}"
        else:
            raise UnknownPtxError(f"unknown comparison {test}")
        if logic := self._take(*_LOGIC):
            value = f"({value}) {_LOGIC[logic]} {self.read(self.operands[3], 'pred')}"
        return self._write(value, "pred")

    def _select(self) -> str:
        return self._write("{2} ? {0} : {1}".format(*self._sources(self.kind, self.kind, "pred")))

    def _convert(self) -> str:
        (to, source), flush = self.kinds, self._flush()
        value = flush(self.read(self.operands[1], source), source)
        if whole := self._take(*_TO_WHOLE):
            value = f"__builtin_{_TO_WHOLE[whole]}({value})"
        if to[0] == "f":
            return self._rounded(f"({to}){value}", to, flush)
        if not (self._take("sat") or source[0] == "f"):
            return self._write(value, to)
        top = 2 ** (bits(to) - (to[0] == "s")) - 1
        bottom = -top - 1 if to[0] == "s" else 0
        # From a double, or to 64 bits, NaN becomes the highest bit alone.
        nan = 2 ** (bits(to) - 1) if source == "f64" or bits(to) == 64 else 0
        clamped = (
            f"v != v ? {nan}ul : v >= {top}.L ? {top}ul : v <= {bottom}.L ? {bottom % 2**64}ul"
        )
        return f"long double v = {value}; {self._write(f'{clamped} : (u64)({to})v', to)}"

    def _move(self) -> str:
        to, source = self.operands
        parts = split((to if to[0] == "{" else source).strip("{}"))
        if "{" not in to + source:
            return self._write(self.read(source, self.kind))
        width = bits(self.kind) // len(parts)
        if to[0] == "{":
            return f"u64 v = {self.read(source, self.kind)};" + "".join(
                self._write(f"v >> {i * width}", f"u{width}", x) for i, x in enumerate(parts)
            )
        shifted = (f"(u64){self.read(x, f'u{width}')} << {i * width}" for i, x in enumerate(parts))
        return self._write(" | ".join(shifted))

    def _convert_address(self) -> str:
        sign = "-" if self._take("to") else "+"
        window = "(u64)shared_window" if self._take(*_SPACES) == "shared" else "0"
        return self._write(f"{self._sources()[0]} {sign} {window}")

    def _pointer(self, operand: str, count: int = 1) -> str:
        """Declares `p`, having checked the address."""
        base, _, offset = (part.strip() for part in operand.strip("[]").partition("+"))
        member, space = c_type(self.kind), self._take("param", *_SPACES)
        if space == "param" and base in self.addresses:
            return f"{member} *p = (void *)({self.addresses[base]} + {offset or 0});"
        address = f"{self.read(base, 'u64')} + {offset or 0}"
        address = f"(u32)({address})" if space == "shared" else address
        size, where = count * bits(self.kind) // 8, _SPACES.get(space, "GENERIC")
        return f"{member} *p = checked({where}, {address}, {size}, {self.line});"

    def _load(self) -> str:
        self._take("v2", "v4")
        targets = split(self.operands[0].strip("{}"))
        loads = (self._write(f"p[{i}]", to=to) for i, to in enumerate(targets))
        return self._pointer(self.operands[1], len(targets)) + "".join(loads)

    def _store(self) -> str:
        self._take("v2", "v4")
        values = split(self.operands[1].strip("{}"))
        stores = (f"p[{i}] = {self.read(x, self.kind)};" for i, x in enumerate(values))
        return self._pointer(self.operands[0], len(values)) + "".join(stores)

    def _atomic(self) -> str:
        to, address, *rest = ["_"] * (self.name == "red") + self.operands
        changes = {name: _ON_INTEGERS[name] for name in ("add", "min", "max", *_LOGIC)}
        changes |= {
            "exch": "{1}",
            "cas": "{0} == {1} ? {2} : {0}",
            "inc": "{0} < {1} ? {0} + 1 : 0",
        }
        if not (change := self._take(*changes)):
            raise UnknownPtxError("unknown atomic operation")
        new = changes[change].format("old", *(self.read(x, self.kind) for x in rest))
        update = f"{c_type(self.kind)} old = *p; *p = {new};"
        return self._pointer(address) + update + self._write("old", to=to)

    def _shuffle(self) -> str:
        to, _, in_range = self.operands[0].partition("|")
        mode = self._take("up", "down", "bfly", "idx").upper()
        flag = identifier(in_range) if in_range else "(Register){0}"
        return self._write(f"shuffle({mode}, {', '.join(self._sources())}, &{flag})", to=to)

    def _vote(self) -> str:
        holds, members = self._sources("pred", "u32")
        votes = {"ballot": "ballot({}, {})", "any": "!!ballot({}, {})", "all": "!ballot(!{}, {})"}
        return self._write(votes[self._take(*votes)].format(holds, members))

    def _reduce_warp(self) -> str:
        value, members = self._sources(self.kind, "u32")
        if not (change := self._take("add", "min", "max", *_LOGIC)):
            raise UnknownPtxError("unknown reduction")
        member = c_type(self.kind)
        step = _ON_INTEGERS[change].format("v", f"({member})seen[i]")
        return (
            f"u32 lanes = {members}; const u32 *seen = exchange({value}, lanes);"
            f"{member} v = seen[__builtin_ctz(lanes)];"
            f"while (lanes &= lanes - 1) {{ int i = __builtin_ctz(lanes); v = {step}; }}"
        ) + self._write("v")

    def _barrier(self) -> str:
        if self._take("warp"):
            return f"ballot(0, {self.read(self.operands[0], 'u32')});"
        if self.operands != ["0"]:
            raise UnknownPtxError("only barrier 0 of the whole block is known")
        return "barrier();"

    def _call(self) -> str:
        (name,) = (operand for operand in self.operands if operand[0] != "(")
        passed = [x for group in self.operands if group[0] == "(" for x in split(group[1:-1])]
        pointers = "".join(f"(void *){self.addresses[x]}, " for x in passed if x)
        return f"{identifier(name)}((void *[]){{{pointers}0}});"


_WRITERS: dict[str, Callable[[Instruction], str]] = {
    **dict.fromkeys(("mul", "mad"), Instruction._multiply),
    **dict.fromkeys(("shl", "shr"), Instruction._shift),
    **dict.fromkeys(("bfe", "bfi", "prmt"), Instruction._bit_field),
    **dict.fromkeys(("ld", "ldu"), Instruction._load),
    **dict.fromkeys(("atom", "red"), Instruction._atomic),
    **dict.fromkeys(("bar", "barrier"), Instruction._barrier),
    **dict.fromkeys(("membar", "fence"), lambda _: ""),
    "shf": Instruction._funnel,
    "setp": Instruction._compare,
    "selp": Instruction._select,
    "cvt": Instruction._convert,
    "cvta": Instruction._convert_address,
    "mov": Instruction._move,
    "st": Instruction._store,
    "shfl": Instruction._shuffle,
    "vote": Instruction._vote,
    "redux": Instruction._reduce_warp,
    "call": Instruction._call,
    "bra": lambda self: f"goto {identifier(self.operands[0])};",
    "ret": lambda _: "goto done;",
    "trap": lambda self: f'fault("line {self.line}: trap");',
}
