"""Write a tape as C. Only numbers and our own names go in, never a user's text."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .lowering import OPCODES
from .program import CHANNELS, NODE, RATES, Program

#: What compiled code is made from, in order, within csrc/.
HEADERS = (
    "seirs.h",
    "plan.h",
    "sines.h",
    *(f"lanes/{name}.h" for name in ("target", "vectors", "maths", "track")),
    *(f"lanes/{name}.h" for name in ("stage", "paced_lags", "lags", "monitors", "rk4")),
)
#: The rounding of every operation is spelt out in the source, and the compiler must keep to it.
FLAGS = (
    "-std=c11",
    "-O2",
    "-g0",
    "-fno-fast-math",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-wrapv",
)
#: As sf_loop in csrc/seirs.h.
LOOPS = ("CLASSICAL", "MATCHED", "IMPLICIT", "PACED", "PACED_MATCHED")
ENTRY = "sf_compiled_stepper"

# A small model's equations are inlined, so that its step stays in registers. That would take a
# larger one too long to compile, so they are called; and past the last number, rows stay loops.
_SMALL_INSTRUCTIONS, _SMALL_COMPARTMENTS, _UNROLLED_COMPARTMENTS = 250, 32, 64
# Each stage waits for the one before. With up to so many compartments the processor would idle, so
# two vectors go side by side. With more, they would not fit in the registers. With delays the
# two also share the work of finding the past, which pays for a few more.
_PAIRED_COMPARTMENTS, _PAIRED_WITH_DELAYS = 5, 7
# This many take a quarter of a minute to compile, and gain little.
MOST_INSTRUCTIONS = 6000
# The loop keeps its arrays on the stack, under 1 KiB for each compartment and lag.
_MOST_ROWS = 512
# A larger model's constants go there too, at 64 bytes each.
_MOST_PACKED = 8192
_SECTIONS = {"rates": RATES, "channels": CHANNELS, "node": NODE}


class Variant(NamedTuple):
    """One of the functions that a program can be compiled to."""

    isa: int
    wide: bool
    loop: int

    @classmethod
    def on(cls, isa: int, wide: bool, loop: int) -> "Variant":
        """Two members fill no more than half of an AVX2 vector."""
        return cls(isa if wide else min(isa, 1), wide, loop)

    def name(self, program: Program) -> str:
        return f"sf_{program.fingerprint[:32]}_{self.isa}{self.wide:d}{self.loop}"


def size_of(program: Program) -> int:
    return len(program.sections[NODE])


def _is_small(program: Program) -> bool:
    compartments = len(program.stepped_roles)
    return size_of(program) <= _SMALL_INSTRUCTIONS and compartments <= _SMALL_COMPARTMENTS


def _width(program: Program, wide: bool) -> int:
    """How many vectors take a step together."""
    most = _PAIRED_WITH_DELAYS if program.reads.lags else _PAIRED_COMPARTMENTS
    return 2 if wide and _is_small(program) and len(program.stepped_roles) <= most else 1


def _packed(program: Program) -> int:
    """How many constants are laid side by side, with the switches: all of them, or none."""
    count = program.first_register["free"] - program.first_register["constant"]
    return 0 if _is_small(program) or count > _MOST_PACKED else count


def excess(program: Program) -> str | None:
    """What makes a program too large to compile."""
    if size_of(program) > MOST_INSTRUCTIONS:
        return f"it has more than {MOST_INSTRUCTIONS:,} operations"
    if len(program.stepped_roles) + len(program.reads.lags) > _MOST_ROWS:
        return f"it has more than {_MOST_ROWS} compartments and delayed terms"
    return None


def run_time_source(program: Program, variant: Variant, headers: str) -> str:
    """A whole unit, which defines `ENTRY`. `headers` is the text of `HEADERS`."""
    parts = [_equations("model", program, variant.wide), _stepper(ENTRY, "model", program, variant)]
    return _unit(variant, headers, parts, len(program.stepped_roles) <= _UNROLLED_COMPARTMENTS)


def catalogue_sources(programs: Iterable[Program]) -> dict[str, str]:
    """The text of each generated file, by its name. Rarer loops are left for run time."""
    distinct = {program.fingerprint: program for program in programs}.values()
    includes = "".join(f'#include "{header}"\n' for header in HEADERS)
    files, declarations, entries = {}, [], []

    def guarded(flavour: Variant, text: str) -> str:
        return f"#ifdef __x86_64__\n{text}#endif\n" if flavour.isa else text

    for flavour in sorted({Variant.on(i, wide, 0) for i in range(3) for wide in (False, True)}):
        parts = []
        for index, program in enumerate(distinct):
            parts.append(_equations(f"model{index}", program, flavour.wide))
            may_match = flavour.wide and any(tap.decay is None for tap in program.reads.taps)
            for loop in range(1 + may_match):
                variant = flavour._replace(loop=loop)
                name = variant.name(program)
                declarations.append(f"sf_stepper {name};\n")
                entries.append(guarded(flavour, f'    {{"{name}", {name}}},\n'))
                parts.append(_stepper(name, f"model{index}", program, variant))
        name = f"catalogue_{flavour.isa}{flavour.wide:d}.c"
        files[name] = '#include "seirs.h"\n' + guarded(flavour, _unit(flavour, includes, parts))
    table = ["const sf_entry sf_catalogue[] = {\n", *entries, "    {0, 0}};\n"]
    files["catalogue.c"] = "".join(['#include "seirs.h"\n', *declarations, *table])
    return files


def _unit(variant: Variant, headers: str, parts: list[str], unrolls_rows: bool = True) -> str:
    settings = {"UNROLLS_ROWS": unrolls_rows, "ISA": variant.isa, "WIDE": variant.wide}
    defines = "".join(f"#define {name} {value:d}\n" for name, value in settings.items())
    return "\n".join([defines, headers, *parts, "END_TARGET\n"])


def _stepper(name: str, model: str, program: Program, variant: Variant) -> str:
    scratch = 2 * len(program.stepped_roles) + 3 * len(program.reads.lags)
    count, width = _packed(program), _width(program, variant.wide)
    packing = f"vec packed[{count}]; s.packed = packed, s.packed_count = {count};" if count else ""
    return f"""void {name}(track *tr, const batch *in)
{{
    vec registers[{program.first_register["term"] * width}], scratch[{scratch * width}];
    stage s = stage_in(registers, scratch, &{model}_program, SF_{LOOPS[variant.loop]}, {width});
    {packing}
    advance(s, &{model}, tr, in);
}}
"""


def _equations(model: str, program: Program, wide: bool) -> str:
    reads = program.reads
    tables: Mapping[str, Iterable[int]] = {
        "roles": program.stepped_roles,
        "lag_channel": [channel for channel, _ in reads.lags],
        "lag_tap": [tap for _, tap in reads.lags],
        "tap_distributed": [int(tap.decay is not None) for tap in reads.taps],
    }
    sizes = {
        "compartments": len(program.stepped_roles),
        "channels": len(reads.channels),
        "lags": len(reads.lags),
        "taps": len(reads.taps),
        "terms": len(program.terms),
    }
    fields = [f".{key} = {size}" for key, size in sizes.items()]
    fields += [f".{key} = {model}_{key}" for key in tables]
    functions = {f"{model}_{name}": section for name, section in _SECTIONS.items()}
    lines = [
        *(
            f"static const int32_t {model}_{key}[] = {{{', '.join(map(str, [*table, 0]))}}};"
            for key, table in tables.items()
        ),
        f"static const sf_program {model}_program = {{{', '.join(fields)}}};",
        *(_function(name, program, section, wide) for name, section in functions.items()),
        f"static const equations {model} = {{{', '.join(functions)}}};",
    ]
    return "\n".join(lines) + "\n"


def _function(name: str, program: Program, section: int, wide: bool) -> str:
    first, stride = program.first_register, "1" if _packed(program) else "GROUP"
    width = _width(program, wide)
    values: dict[int, int] = {}  # the instruction that last wrote each register

    def cell(register: int, g: int) -> str:
        if register >= first["constant"]:
            return f"constants[{register - first['constant']} * {stride} + {g}]"
        if register >= first["term"]:
            return f"term(terms, shares_terms, {register - first['term']}, {g})"
        return f"registers[{register * width + g}]"

    def read(register: int, g: int) -> str:
        return f"v{values[register]}_{g}" if register in values else cell(register, g)

    lines = []
    for at, (op, out, operands) in enumerate(program.sections[section]):
        results = [OPCODES[op].format(*(read(i, g) for i in operands)) for g in range(width)]
        if op == "pow" and width == 2:
            arguments = ", ".join(read(i, g) for i in operands for g in range(width))
            lines.append(f"vec pair{at}[2]; pow_of_pair(pair{at}, {arguments});")
            results = [f"pair{at}[{g}]" for g in range(width)]
        lines += [f"const vec v{at}_{g} = {result};" for g, result in enumerate(results)]
        values[out] = at
        if out < first["free"]:
            lines += [f"{cell(out, g)} = v{at}_{g};" for g in range(width)]
    kind = "INLINE" if _is_small(program) else "static __attribute__((noinline))"
    body = "".join(f"    {line}\n" for line in lines)
    return f"""{kind} void {name}(const sf_program *program, vec *restrict registers,
    const vec *constants, const vec *terms, bool shares_terms)
{{
    (void)program, (void)registers, (void)constants, (void)terms, (void)shares_terms;
{body}}}"""
