"""Executes the text of a PTX kernel on the CPU, through LLVM, to test it without a card.

Threads run one at a time in shuffled order, and each starts with its local and shared memory full
of NaN. These are errors: an unknown instruction, an access to global memory outside the arguments,
a store to an input, two threads storing to one place, and a store near to but outside the local
frame. It shows nothing of `ptxas`, the driver or the hardware.
"""

import ctypes
import functools
import re
from typing import NamedTuple

import jax
import llvmlite.binding as llvm
import numpy as np
from jaxlib.mlir import ir

MARGIN = 1 << 14  # Doubles on each side of the local frame.
COUNTED = {
    "instructions": "",
    "float64 sums and products": r"(add|sub|mul|fma)\S*f64",
    "divisions and roots": "div|rcp|sqrt",
    "local loads and stores": r"(ld|st)\.local",
}
_ORDERS = ("eq", "ne", "lt", "le", "gt", "ge")
_FLOAT_TESTS = {"nan": "uno", "num": "ord"} | {
    key + unordered: (unordered or "o") + key for key in _ORDERS for unordered in ("", "u")
}
_FLOAT_CALLS = {"abs": "fabs", "sqrt": "sqrt", "fma": "fma", "min": "minnum", "max": "maxnum"}
_ROUNDINGS = {"rni": "rint", "rmi": "floor", "rpi": "ceil", "rzi": "trunc"}
_SPECIAL = {"%tid.x": "%tid", "%ntid.x": "%ntid", "%ctaid.x": "%ctaid"}

# `%spans` holds, for each argument, its first address, its end, and where the owners of its
# doubles are kept, or 0 for an input. A faulty access is counted and sent to a harmless place.
_SUPPORT = """
@faults = global i64 0
@executed = global [4 x i64] zeroinitializer
@shared = global [49152 x i8] zeroinitializer, align 8
@harmless = global i64 0
define ptr @checked(ptr %spans, i64 %count, i64 %address, i64 %writer) noinline {
entry:
  br label %next
next:
  %i = phi i64 [0, %entry], [%j, %look]
  %more = icmp ult i64 %i, %count
  br i1 %more, label %look, label %fault
look:
  %j = add i64 %i, 1
  %span = getelementptr [3 x i64], ptr %spans, i64 %i
  %first = load i64, ptr %span
  %end.at = getelementptr i64, ptr %span, i64 1
  %end = load i64, ptr %end.at
  %offset = sub i64 %address, %first
  %length = sub i64 %end, %first
  %inside = icmp ult i64 %offset, %length
  br i1 %inside, label %found, label %next
found:
  %reads = icmp eq i64 %writer, 0
  br i1 %reads, label %fine, label %store
store:
  %owners.at = getelementptr i64, ptr %span, i64 2
  %owners = load ptr, ptr %owners.at
  %input = icmp eq ptr %owners, null
  br i1 %input, label %fault, label %claim
claim:
  %owner.at = getelementptr i8, ptr %owners, i64 %offset
  %owner = load i64, ptr %owner.at
  store i64 %writer, ptr %owner.at
  %free = icmp eq i64 %owner, 0
  %own = icmp eq i64 %owner, %writer
  %allowed = or i1 %free, %own
  br i1 %allowed, label %fine, label %fault
fine:
  %pointer = inttoptr i64 %address to ptr
  ret ptr %pointer
fault:
  store i64 1, ptr @faults
  ret ptr @harmless
}
define i64 @launch(ptr %spans, ptr %frame, i64 %bytes, ptr %order, i64 %count, i64 %block) {
entry:
  store i64 0, ptr @faults
  br label %next
next:
  %i = phi i64 [0, %entry], [%j, %next]
  %at = getelementptr i64, ptr %order, i64 %i
  %thread = load i64, ptr %at
  %tid = urem i64 %thread, %block
  %ctaid = udiv i64 %thread, %block
  %writer = add i64 %thread, 1
  %depot = ptrtoint ptr %frame to i64
  call void @llvm.memset.p0.i64(ptr %frame, i8 255, i64 %bytes, i1 false)
  call void @llvm.memset.p0.i64(ptr @shared, i8 255, i64 49152, i1 false)
  call void @thread(ptr %spans, i64 %depot, i64 %tid, i64 %block, i64 %ctaid, i64 %writer)
  %j = add i64 %i, 1
  %more = icmp ult i64 %j, %count
  br i1 %more, label %next, label %done
done:
  %faults = load i64, ptr @faults
  ret i64 %faults
}
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
"""


class PtxError(Exception):
    pass


def _type(suffix):
    return "double" if suffix == "f64" else "i1" if suffix == "pred" else f"i{suffix[1:]}"


class _Translator:
    """Each register is a variable of 64 bits, which LLVM then promotes."""

    def __init__(self, body, parameters):
        self.parameters, self.lines, self.count = parameters, [], 0
        self.registers, self.declared, self.untallied = set(), set(), []
        tables = re.findall(r"\$(\w+): \.branchtargets([^;]*);", body)
        self.tables = {name: re.findall(r"\$(\w+)", labels) for name, labels in tables}
        body = re.sub(r"\$\w+: \.branchtargets[^;]*;", "", body)
        for statement in map(str.strip, re.sub(r"(\$\w+:)", r"\1;", body).split(";")):
            if statement.endswith(":"):
                self.tally()
                self.lines += [f"br label %{statement[1:-1]}", statement[1:]]
            elif statement and not re.match(r"\.(reg|local|shared|pragma) ", statement):
                self.statement(statement)

    def source(self):
        head = (
            "define void @thread(ptr %spans, i64 %depot, i64 %tid, i64 %ntid, i64 %ctaid, i64 %w)"
        )
        variables = [f"{name}.var = alloca i64" for name in sorted(self.registers)]
        lines = [head + " noinline {", *variables, *self.lines, "ret void", "}"]
        return "\n".join([*lines, *sorted(self.declared), _SUPPORT])

    def tally(self):
        """Adds the instructions since the last label or branch to the counts."""
        for i, pattern in enumerate(COUNTED.values()):
            if count := sum(bool(re.match(pattern, opcode)) for opcode in self.untallied):
                place = self.let(f"getelementptr i64, ptr @executed, i64 {i}")
                total = self.let(f"add i64 {self.let(f'load i64, ptr {place}')}, {count}")
                self.lines.append(f"store i64 {total}, ptr {place}")
        self.untallied = []

    def let(self, instruction):
        self.count += 1
        self.lines.append(f"%t{self.count} = {instruction}")
        return f"%t{self.count}"

    def get(self, operand, kind):
        if operand.startswith("0d"):
            return "0x" + operand[2:] if kind == "double" else str(int(operand[2:], 16))
        if re.fullmatch(r"-?\d+", operand):
            return str(int(operand) & 1) if kind == "i1" else operand
        bits = {**_SPECIAL, "__local_depot0": "%depot"}.get(operand)
        if operand.endswith("on_chip"):
            bits = self.let("ptrtoint ptr @shared to i64")
        bits = bits or self.let(f"load i64, ptr {operand}.var")
        cast = "bitcast" if kind == "double" else "trunc"
        return bits if kind == "i64" else self.let(f"{cast} i64 {bits} to {kind}")

    def put(self, register, value, kind):
        self.registers.add(register)
        cast = "bitcast" if kind == "double" else "zext"
        bits = value if kind == "i64" else self.let(f"{cast} {kind} {value} to i64")
        self.lines.append(f"store i64 {bits}, ptr {register}.var")

    def call(self, name, kind, *values, of=None):
        given = of or kind
        self.declared.add(f"declare {kind} @llvm.{name}({', '.join([given] * len(values))})")
        return self.let(f"call {kind} @llvm.{name}({', '.join(f'{given} {x}' for x in values)})")

    def address(self, operand, space, writer):
        base, _, offset = operand.strip("[]").partition("+")
        if space == "param":
            place = self.parameters.index(base)
            return self.let(f"getelementptr [3 x i64], ptr %spans, i64 {place}")
        if space in ("local", "shared"):
            pointer = self.let(f"inttoptr i64 {self.get(base, 'i64')} to ptr")
            return self.let(f"getelementptr i8, ptr {pointer}, i64 {offset or 0}")
        if space != "global":
            raise PtxError(f"an access to {operand} is not to local or global memory")
        at, count = (
            self.let(f"add i64 {self.get(base, 'i64')}, {offset or 0}"),
            len(self.parameters),
        )
        return self.let(f"call ptr @checked(ptr %spans, i64 {count}, i64 {at}, i64 {writer})")

    def statement(self, text):
        parts = re.fullmatch(r"(?:@(!?)(%\w+)\s+)?(\S+)\s*(.*)", text, re.DOTALL)
        negated, guard, opcode, rest = parts.groups()
        (name, *modes), operands = opcode.split("."), [x.strip() for x in rest.split(",")]
        if guard and name != "bra":
            raise PtxError(f"unknown instruction: {text}")
        self.untallied.append(opcode)
        if name in ("bra", "brx", "ret"):
            self.tally()
            after = f"after{len(self.lines)}"
            self.lines += [self.branch(name, operands, guard, negated, after), f"{after}:"]
        elif name == "atom" and modes[-2:] == ["add", "u64"]:  # It may change an input.
            place = self.address(operands[1], "global" if "global" in modes else "", 0)
            added = self.get(operands[2], "i64")
            self.put(
                operands[0], self.let(f"atomicrmw add ptr {place}, i64 {added} monotonic"), "i64"
            )
        elif name in ("ld", "st") and not {"v2", "v4"} & set(modes):
            kind = _type(modes[-1])
            if name == "st":
                place = self.address(operands[0], modes[0], "%w")
                self.lines.append(f"store {kind} {self.get(operands[1], kind)}, ptr {place}")
            else:
                value = self.let(f"load {kind}, ptr {self.address(operands[1], modes[0], 0)}")
                if modes[-1] == "s32":
                    value, kind = self.let(f"sext i32 {value} to i64"), "i64"
                self.put(operands[0], value, kind)
        else:
            result = self.compute(name, modes, operands[1:])
            if result is None:
                raise PtxError(f"unknown instruction: {text}")
            self.put(operands[0], *result)

    def branch(self, name, operands, guard, negated, after):
        if name == "ret":
            return "ret void"
        if name == "brx":
            labels = self.tables[operands[1][1:]]
            cases = " ".join(f"i32 {i}, label %{label}" for i, label in enumerate(labels))
            return f"switch i32 {self.get(operands[0], 'i32')}, label %{after} [{cases}]"
        if not guard:
            return f"br label %{operands[0][1:]}"
        taken, other = (operands[0][1:], after)[:: -1 if negated else 1]
        return f"br i1 {self.get(guard, 'i1')}, label %{taken}, label %{other}"

    def compute(self, name, modes, operands):
        """The value and its type."""
        kind = _type(modes[-1])
        if name == "selp":
            a, b, test = map(self.get, operands, (kind, kind, "i1"))
            return self.let(f"select i1 {test}, {kind} {a}, {kind} {b}"), kind
        if name in ("mul", "mad") and modes[0] == "wide":
            cast = "sext" if modes[-1] == "s32" else "zext"
            a, b = (self.let(f"{cast} {kind} {self.get(x, kind)} to i64") for x in operands[:2])
            added = self.get(operands[2], "i64") if name == "mad" else 0
            return self.let(f"add i64 {self.let(f'mul i64 {a}, {b}')}, {added}"), "i64"
        x = [self.get(operand, kind) for operand in operands]
        if name == "mov" or (name == "cvta" and "global" in modes):
            return x[0], kind
        if name == "cvt":
            return self.convert(modes, x[0])
        if kind == "double":
            return self.of_floats(name, modes, x)
        return self.of_integers(name, modes, x, kind)

    def convert(self, modes, value):
        new, old = modes[-2:]
        to, given, signed = _type(new), _type(old), "s" if "s" in new + old else "u"
        if new == old == "f64":
            return self.call(f"{_ROUNDINGS[modes[0]]}.f64", to, value), to
        if old == "f64" and modes[0] == "rzi":
            return self.call(f"fpto{signed}i.sat.{to}.f64", to, value, of=given), to
        if new == "f64":
            return self.let(f"{signed}itofp {given} {value} to double"), to
        if "f" in new + old:
            return None
        wider = "sext" if old[0] == "s" else "zext"
        cast = "trunc" if int(new[1:]) < int(old[1:]) else wider
        return self.let(f"{cast} {given} {value} to {to}"), to

    def of_floats(self, name, modes, x):
        if name == "setp":
            return self.let(f"fcmp {_FLOAT_TESTS[modes[0]]} double {x[0]}, {x[1]}"), "i1"
        if modes[:-1] not in ([], ["rn"]):
            return None
        if name in ("add", "sub", "mul", "div", "neg"):
            return self.let(f"f{name} double {', '.join(x)}"), "double"
        if name == "rcp":
            return self.let(f"fdiv double 1.0, {x[0]}"), "double"
        if name == "copysign":  # PTX takes the sign from the first operand.
            return self.call("copysign.f64", "double", x[1], x[0]), "double"
        if name in _FLOAT_CALLS:
            return self.call(f"{_FLOAT_CALLS[name]}.f64", "double", *x), "double"
        return None

    def of_integers(self, name, modes, x, kind):
        sign = "s" if modes[-1][0] == "s" else "u"
        if name == "setp":
            test = modes[0] if modes[0] in ("eq", "ne") else sign + modes[0]
            return self.let(f"icmp {test} {kind} {x[0]}, {x[1]}"), "i1"
        if modes[:-1] not in ([], ["lo"]):
            return None
        if name in ("min", "max"):
            return self.call(f"{sign}{name}.{kind}", kind, *x), kind
        if name == "mad":
            name, x = "add", [self.let(f"mul {kind} {x[0]}, {x[1]}"), x[2]]
        elif name == "not":
            name, x = "xor", [x[0], "-1"]
        elif name == "neg":
            name, x = "sub", ["0", x[0]]
        elif name in ("div", "rem"):
            name = sign + name
        elif name == "shr":
            name = "ashr" if sign == "s" else "lshr"
        elif name not in ("add", "sub", "mul", "and", "or", "xor", "shl"):
            return None
        return self.let(f"{name} {kind} {x[0]}, {x[1]}"), kind


@functools.cache
def _compiled(body, parameters):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = llvm.get_host_cpu_features().flatten()
    machine = target.create_target_machine(features=features, opt=0, jit=True)
    module = llvm.parse_assembly(_Translator(body, parameters).source(), llvm.create_context())
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 7)
    counts = (ctypes.c_int64 * 4).from_address(engine.get_global_value_address("executed"))
    return engine, signature(engine.get_function_address("launch")), np.ctypeslib.as_array(counts)


class Kernel:
    def __init__(self, ptx):
        ptx = re.sub(r"//.*", "", ptx)
        entry = re.search(r"\.entry (\w+)\((.*?)\)[^{]*\{(.*)\}", ptx, re.DOTALL)
        self.name, head, body = entry.groups()
        self.parameters = tuple(re.findall(r"\.param \.[ub]64 .*?(\w+),?\n", head))
        self.frame_bytes = int(re.search(r"__local_depot0\[(\d+)\]", body)[1])
        self._body = re.sub(r"(__local_depot0)\[\d+\]", r"\1", body)
        self._random = np.random.default_rng(0)

    def __call__(self, inputs, outputs, blocks, block):
        """Fills `outputs`, and returns how many of the `COUNTED` it executed."""
        arrays = [*inputs, *outputs]
        if len(arrays) != len(self.parameters):
            raise PtxError(f"{len(arrays)} arguments for {len(self.parameters)} parameters")
        assert all(x.flags.c_contiguous and x.itemsize == 8 for x in arrays)
        owners = [np.zeros(x.size, np.int64) for x in outputs]
        places = [0] * len(inputs) + [x.ctypes.data for x in owners]
        starts = [x.ctypes.data for x in arrays]
        spans = np.column_stack([starts, np.add(starts, [x.nbytes for x in arrays]), places])
        local, order = np.full(2 * MARGIN + self.frame_bytes // 8, -1), np.arange(blocks * block)
        self._random.shuffle(order)
        frame = (local[MARGIN:].ctypes.data, self.frame_bytes)
        _, launch, executed = _compiled(self._body, self.parameters)
        executed[:] = 0
        if launch(spans.ctypes.data, *frame, order.ctypes.data, order.size, block):
            raise PtxError("an access outside the arguments, or a store to another's place")
        if np.any(local[:MARGIN] != -1) or np.any(local[-MARGIN:] != -1):
            raise PtxError("a store outside the local frame")
        return executed.copy()


_kernel = functools.cache(Kernel)


class Launch(NamedTuple):
    target: str
    attributes: dict
    inputs: list
    outputs: list


class Card:
    """Its `ffi_call` stands in for JAX's, and records each launch.

    With a `gpu_call`, that makes the launch. Otherwise this machine executes the PTX.
    """

    real_call = staticmethod(jax.ffi.ffi_call)

    def __init__(self, gpu_call=None):
        self.gpu_call = gpu_call
        self.launches, self.executed = [], np.zeros(len(COUNTED), int)
        self.blank = np.nan  # What the outputs hold before this machine runs.
        self.after_launch = lambda outputs: None

    def _execute(self, attributes, inputs, shapes):
        outputs = [np.full(one.shape, self.blank) for one in shapes]
        kernel = _kernel(attributes["kernel_data"])
        assert kernel.name == attributes["name"]
        self.executed += kernel(inputs, outputs, attributes["grid_x"], attributes["block_x"])
        return outputs

    def ffi_call(self, target, shapes, **options):
        with ir.Context():  # XLA reads it with the same parser.
            parsed = ir.DictAttr(ir.Attribute.parse(options["legacy_backend_config"]))
            attributes = {each.name: each.attr.value for each in parsed}

        def run(inputs, from_gpu):
            inputs = [np.array(x, order="C") for x in inputs]
            outputs = list(map(np.array, from_gpu)) or self._execute(attributes, inputs, shapes)
            self.after_launch(outputs)
            self.launches.append(Launch(target, dict(attributes), inputs, outputs))
            return outputs

        def call(*arguments):
            from_gpu = self.gpu_call(target, shapes, **options)(*arguments) if self.gpu_call else []
            return jax.pure_callback(run, shapes, arguments, from_gpu)

        return call
