"""Write a routine as C. Only numbers and our own names go in, never a user's text."""

from collections.abc import Iterable

from .codegen import ENTRY, MOST_INSTRUCTIONS
from .lowering import OPCODES, Instruction
from .routine import Routine

#: What compiled code is made from, in order, within csrc/.
DRIVER = (
    *(f"{name}.h" for name in ("seirs", "sines", "tables", "plan", "list", "poller", "outcome")),
    "windows.h",
    "quadrature.h",
    "quadrature.c",
    *(f"adaptive/{name}.h" for name in ("adaptive", "run", "history", "operations")),
    *(f"adaptive/{name}.h" for name in ("observer", "pair")),
    *(f"adaptive/{name}.c" for name in ("equations", "history", "integrals", "clusters")),
    *(f"adaptive/{name}.c" for name in ("agenda", "weights", "margins", "explicit", "implicit")),
    *(f"adaptive/{name}.c" for name in ("switches", "events", "steps")),
    *(f"adaptive/{name}.c" for name in ("observer", "nodes", "trend", "pair")),
)
#: Beyond the usual ones: to unroll, and to call the library's functions just as the tape does.
#: A vector load of values that were just stored one by one stalls, so the short loops stay scalar.
FLAGS = (
    "-O3",
    "-fno-tree-vectorize",
    *(f"-fno-builtin-{name}" for name in ("sin", "cos", "pow", "tanh")),
)
#: Fewer instructions for the same arithmetic, and so the same bits.
AVX2_FLAGS = (*FLAGS, "-mavx2")
#: A section of more operations is not copied into each of its callers.
_MOST_INLINED = 60


def excess(routine: Routine) -> str | None:
    """What makes a routine too large to compile. Its derivatives count too."""
    most = MOST_INSTRUCTIONS // 2
    return f"it has more than {most:,} operations" if routine.operations > most else None


def _section(number: int, code: Iterable[Instruction], free: int) -> str:
    values, lines, opcodes = dict[int, str](), [], list(OPCODES)
    for place, (op, out, operands) in enumerate(code):
        read = [*(values.get(register, f"v[{register}]") for register in operands), *"000"][:4]
        lines.append(
            f"const double x{place} = operate(tables, {opcodes.index(op)}, {', '.join(read)});"
        )
        values[out] = f"x{place}"
        if out < free:
            lines.append(f"v[{out}] = x{place};")
    kind = "INLINE" if len(values) and place < _MOST_INLINED else "static __attribute__((noinline))"
    body = "".join(f"    {line}\n" for line in lines)
    return f"{kind} void section{number}(double *v, const double *tables)\n{{\n{body}}}\n"


def routine_source(routine: Routine, driver: str) -> str:
    """A whole unit, which defines `ENTRY` as an sf_routine_code. `driver` is `DRIVER`'s text."""
    sizes, registers, tables = routine.fields()
    fields = [f".{name} = {value:d}" for name, value in sizes.items()]
    fields += [f".at.{name} = {value:d}" for name, value in registers.items()]
    fields += [f".{name} = (const void *)the_{name}" for name in tables]
    numbers, free = range(len(routine.sections)), routine.first_register["free"]
    lines = [
        "#define SF_COMPILED",
        driver,
        *(
            f"static const int32_t the_{name}[] = {{{', '.join(f'{i:d}' for i in [*table, 0])}}};"
            for name, table in tables.items()
        ),
        f"static const sf_routine compiled_routine = {{{', '.join(fields)}}};",
        *(_section(number, routine.sections[number], free) for number in numbers),
        "SF_HOT void sf_execute(run *r, int32_t section)\n{\n    switch (section) {",
        *(
            f"    case {number}: section{number}(r->registers, r->routine->tables); break;"
            for number in numbers
        ),
        "    }\n}",
        f"void {ENTRY}(pair *p) {{ sf_advance(p); }}",
    ]
    return "\n".join(lines) + "\n"
