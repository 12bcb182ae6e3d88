"""Write the catalogue's tapes as C. The build runs this; an installed package never does."""

from collections.abc import Iterable, Mapping

from .lowering import OPCODES
from .program import CHANNELS, RATES, SLOPES, SWITCHES, Program

_ARRAYS = {"state": "x", "rate": "k", "lag": "lag", "channel": "channel", "constant": "constants"}
_FUNCTIONS = {
    RATES: ("rates", "const vec *lag, vec *k"),
    CHANNELS: ("channels", "vec *channel"),
    SLOPES: ("slopes", "const vec *k, vec *channel"),
}


def native_headers(programs: Mapping[str, Program]) -> dict[str, str]:
    """The text of each generated header, by its file name."""
    distinct = {program.fingerprint: name for name, program in programs.items()}
    steppers = ", ".join(f"{name}_advance" for name in distinct.values())
    fingerprints = "".join(f'    "{fingerprint}",\n' for fingerprint in distinct)
    notice = "/* Generated from the models' declarations. */\n"
    return {
        "native_names.h": f"{notice}static const char *const native_fingerprints[] = "
        f"{{\n{fingerprints}    0}};\n",
        "native_models.h": notice
        + "".join(_model(name, programs[name]) for name in distinct.values())
        + f"static stepper *const native_steppers[] = {{{steppers}}};\n",
    }


def _model(name: str, program: Program) -> str:
    if program.depends_on_time or program.sections[SWITCHES]:
        raise ValueError(f"{name} depends on t, which only the tape supports.")
    reads = program.reads
    tables: dict[str, Iterable[int]] = {
        "roles": program.roles,
        "lag_channel": [channel for channel, _ in reads.lags],
        "lag_tap": [tap for _, tap in reads.lags],
        "tap_distributed": [int(tap.decay is not None) for tap in reads.taps],
    }
    sizes = {
        "compartments": len(program.roles),
        "channels": len(reads.channels),
        "lags": len(reads.lags),
        "taps": len(reads.taps),
    }
    fields = [f".{key} = {size}" for key, size in sizes.items()]
    fields += [f".{key} = {name}_{key}" for key in tables]
    lines = [
        *(
            f"static const int32_t {name}_{key}[] = {{{', '.join(map(str, [*table, 0]))}}};"
            for key, table in tables.items()
        ),
        f"static const sf_program {name}_program = {{{', '.join(fields)}}};",
        f"enum {{ {name}_most_rows = {max(*sizes.values(), 2 * len(reads.channels))} }};",
        *(_function(name, program, section) for section in _FUNCTIONS),
        f"#define MODEL {name}",
        '#include "lanes/rk4.h"',
    ]
    return "\n".join(lines) + "\n\n"


def _function(name: str, program: Program, section: int) -> str:
    suffix, arguments = _FUNCTIONS[section]
    first = program.first_register
    temporaries: dict[int, str] = {}

    def cell(register: int) -> str:
        if register in temporaries:
            return temporaries[register]
        part = [part for part in _ARRAYS if first[part] <= register][-1]
        return f"{_ARRAYS[part]}[AT({register - first[part]})]"

    names = [
        "g",
        "constants",
        "x",
        *(argument.rpartition("*")[2] for argument in arguments.split(",")),
    ]
    body = [", ".join(f"(void){argument}" for argument in names)]
    for at, (op, out, operands) in enumerate(program.sections[section]):
        value = OPCODES[op].format(*map(cell, operands))
        if op == "mul" and all(cell(i).startswith(("lag", "constants")) for i in operands):
            value = f"unfused({value})"
        if out >= first["free"]:
            temporaries[out] = f"v{at}"
        body.append(f"{'const vec ' * (out in temporaries)}{cell(out)} = {value}")
    statements = "".join(f"    {statement};\n" for statement in body)
    return (
        f"INLINE void {name}_{suffix}(int g, const vec *constants, const vec *x, "
        f"{arguments})\n{{\n{statements}}}"
    )
