# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
"""The bridge to csrc/seirs.h. It checks shapes, and releases the GIL for all real work."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int8_t, int32_t, int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset, strcmp

import numpy as np


cdef extern from "seirs.h" nogil:
    ctypedef enum sf_status:
        SF_OK, SF_NO_MEMORY, SF_INTERRUPTED, SF_TOO_MANY_BREAKS, SF_TOO_MANY_STEPS
        SF_PLAN_TOO_LARGE, SF_REPEATED_PULSE, SF_EMPTY_DENSITY
    ctypedef enum sf_isa:
        pass
    enum:
        SF_DENSITY_TERMS, SF_PULSES, SF_SCALARS, SF_PROFILE_ROWS, SF_LOOPS
    ctypedef struct sf_poll:
        int (*interrupted)(void *) noexcept nogil
        void *context
    ctypedef struct sf_density:
        int32_t pieces, kinks
        bint rough_at_zero
        const double *edges
        const double *coefficients
        const double *kink_ages
    ctypedef struct sf_tap:
        double length, decay
        bint distributed
        const sf_density *density
    ctypedef struct sf_train:
        double every, first
        int32_t dates
        const double *calendar
    ctypedef struct sf_mark:
        pass
    ctypedef struct sf_mesh:
        double start, end, period, free_window, season, last_change, fineness
        int64_t mark_count
        const sf_mark *marks
        bint pulse_at_start
        int32_t tap_count, train_count, switch_count, knot_count, zone_count, split
        const sf_tap *taps
        const sf_train *trains
        const double *switches
        const double *knots
        const int32_t *knot_orders
        const double *zone_ends
        const double *zone_steps
        int64_t max_breaks, max_steps, max_bytes
    ctypedef struct sf_plan:
        pass
    ctypedef struct sf_plan_facts:
        int64_t steps, nodes, bytes, past_count
        const double *past_times
        const int8_t *past_sides
    ctypedef struct sf_instruction:
        pass
    ctypedef struct sf_program:
        int32_t compartments, channels, lags, taps, terms, constants, registers
        int32_t sensors
        bint scale_free, integrates_kink
        const int32_t *roles
        const int32_t *lag_channel
        const int32_t *lag_tap
        const int32_t *tap_distributed
        const sf_instruction *code
        const int32_t *sections
    ctypedef struct sf_entry:
        const char *name
        void *stepper
    ctypedef struct sf_rows:
        const double *data
        Py_ssize_t row, member
    ctypedef struct sf_past:
        int32_t compartment, width, coefficient_count
        sf_rows coefficients
        const int32_t *first
        const double *weights
    ctypedef struct sf_job:
        const sf_program *program
        sf_isa isa
        void *steppers
        void *work
        sf_poll poll
        int64_t members, output_count
        sf_rows start, constants, population
        int32_t past_count
        const sf_past *pasts
        double tol, rise_limit
        bint settle, shares_terms, match_lags
        const double *limits
        const double *least_scales
        const double *floors
        const double *output_times
        double *outputs
        double *summary
        double *profile
        double *scales
        double *node_times
        double *node_states
        int8_t *node_orders
        int8_t *node_pulsed
    ctypedef struct sf_group:
        const sf_plan *plan
        const sf_plan *shadow
        int64_t first_sample, first_shadow_sample, count
        const int64_t *members

    const sf_entry sf_catalogue[]
    const char sf_headers[]
    sf_status sf_plan_make(const sf_mesh *, sf_poll, sf_plan **)
    const sf_plan_facts *sf_plan_describe(const sf_plan *)
    void sf_plan_free(sf_plan *)
    double sf_common_period(const double *, int32_t)
    double sf_time_resolution(double)
    sf_isa sf_best_isa()
    sf_status sf_run(const sf_job *, const sf_group *, int64_t)

cdef extern from *:
    void store_pointer "__atomic_store_n"(void **, void *, int)
    int RELEASE "__ATOMIC_RELEASE"

cdef enum:
    MOST = 32  # taps, and trains

DENSITY_TERMS = SF_DENSITY_TERMS
HEADERS = sf_headers.decode()


class Stopped(Exception):
    """The caller's stop flag was set."""


class Refused(Exception):
    """No plan was made. The argument is the name of the cause."""


cdef class Steppers:
    """A program's compiled loops. `review` hears of each `interval` of work that lacked one."""

    cdef void *table[2][SF_LOOPS]
    cdef double seconds[2][SF_LOOPS]
    cdef double total, unreviewed, interval
    cdef object review

    def __cinit__(self, review=None, double interval=0):
        self.review, self.interval = review, interval

    def adopt(self, bint wide, int loop, size_t address):
        _require(0 <= loop < SF_LOOPS)
        store_pointer(&self.table[wide][loop], <void *>address, RELEASE)

    cdef take_work(self, int64_t[SF_LOOPS] *work):
        cdef int wide, loop
        cdef double seconds
        for wide in range(2):
            for loop in range(<int>SF_LOOPS):
                seconds, work[wide][loop] = 1e-9 * work[wide][loop], 0
                self.total += seconds
                if not self.table[wide][loop]:
                    self.seconds[wide][loop] += seconds
                    self.unreviewed += seconds
        if self.review is not None and self.unreviewed > self.interval:
            self.unreviewed = 0
            self.review(self.total, [
                (self.seconds[wide][loop], wide == 1, loop)
                for wide in range(2) for loop in range(<int>SF_LOOPS)
                if self.seconds[wide][loop] and not self.table[wide][loop]
            ])


cdef class _Poller:
    cdef object stop, error
    cdef Steppers steppers
    cdef int64_t work[2][SF_LOOPS]

    def __cinit__(self, stop):
        self.stop = stop

    cdef check(self, sf_status status):
        if status == SF_INTERRUPTED:
            raise self.error
        if status == SF_NO_MEMORY:
            raise MemoryError("The solver could not allocate its working memory.")
        if status != SF_OK:
            raise Refused({
                SF_TOO_MANY_BREAKS: "breaks",
                SF_TOO_MANY_STEPS: "steps",
                SF_PLAN_TOO_LARGE: "bytes",
                SF_REPEATED_PULSE: "repeated pulse",
                SF_EMPTY_DENSITY: "empty density",
            }[status])


cdef int _interrupted(void *context) noexcept with gil:
    cdef _Poller poller = <_Poller>context
    try:
        PyErr_CheckSignals()
        if poller.stop is not None and poller.stop.is_set():
            raise Stopped
        if poller.steppers is not None:
            poller.steppers.take_work(poller.work)
    except BaseException as error:
        poller.error = error
        return 1
    return 0


cdef _require(bint condition):
    if not condition:
        raise ValueError("The kernel was given arrays that do not fit together.")


cdef const int32_t *_integers(const int32_t[::1] values) except? NULL:
    return &values[0]


cdef double *_doubles(array, Py_ssize_t size) except? NULL:
    """The data of a C-contiguous array, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef bint fits = view.len == 8 * size and view.format[0] == b"d"
    cdef double *data = <double *>view.buf
    PyBuffer_Release(&view)
    _require(fits)
    return data


cdef sf_rows _rows(const double[:, :] values, Py_ssize_t rows, Py_ssize_t members) except *:
    _require(values.shape[0] == rows and values.shape[1] in (1, members))
    _require(values.strides[0] % 8 == 0 and values.strides[1] % 8 == 0)
    return sf_rows(&values[0, 0], values.strides[0] // 8, values.strides[1] // 8 * (values.shape[1] > 1))


def best_isa():
    return <int>sf_best_isa()


def catalogue_code(str name):
    """The address of the stepper of this name, or 0."""
    cdef bytes wanted = name.encode()
    cdef const sf_entry *entry = sf_catalogue
    while entry.name and strcmp(entry.name, wanted):
        entry += 1
    return <size_t>entry.stepper


def common_period(periods):
    cdef const double[::1] values = np.array(periods, dtype=float)
    _require(values.shape[0] > 0)
    return sf_common_period(&values[0], values.shape[0])


def time_resolution(double end):
    return sf_time_resolution(end)


cdef class Tape:
    cdef sf_program c
    cdef object arrays
    cdef Py_ssize_t trains

    def __cinit__(self, roles, lags, distributed, code, sections, channels, terms, constants,
                  registers, scale_free, sensors, integrates_kink):
        tables = roles, [lag[0] for lag in lags], [lag[1] for lag in lags], distributed, code, sections
        self.arrays = [np.array(table, dtype=np.int32).reshape(-1) for table in tables]
        self.trains = len(sections) - 1 - SF_PULSES
        self.c.roles = _integers(self.arrays[0])
        self.c.lag_channel = _integers(self.arrays[1])
        self.c.lag_tap = _integers(self.arrays[2])
        self.c.tap_distributed = _integers(self.arrays[3])
        self.c.code = <const sf_instruction *>_integers(self.arrays[4])
        self.c.sections = _integers(self.arrays[5])
        self.c.compartments, self.c.lags, self.c.taps = len(roles), len(lags), len(distributed)
        self.c.channels, self.c.constants, self.c.registers = channels, constants, registers
        self.c.terms, self.c.scale_free = terms, scale_free
        self.c.sensors, self.c.integrates_kink = sensors, integrates_kink


cdef class Density:
    cdef sf_density c
    cdef object arrays

    def __cinit__(self, edges, coefficients, kinks, rough_at_zero):
        self.arrays = edges, coefficients, kinks
        _require(len(edges) >= 2)
        self.c.pieces, self.c.kinks, self.c.rough_at_zero = len(edges) - 1, len(kinks), rough_at_zero
        self.c.edges = _doubles(edges, self.c.pieces + 1)
        self.c.coefficients = _doubles(coefficients, self.c.pieces * SF_DENSITY_TERMS)
        self.c.kink_ages = _doubles(kinks, self.c.kinks)


cdef class Plans:
    """A plan for each row of `timing`, or for as many as fit in `enough` bytes.

    A row holds the taps' lengths, their decays, the trains' intervals, their first times, the
    period of the rates, the calendars, and the switch times. `densities` has a row for each plan,
    or one for all; so have the marks in `forcing`, which also holds their fineness, the season and
    the last change.
    """

    cdef sf_plan **plans
    cdef Tape tape
    cdef Py_ssize_t zones
    cdef readonly Py_ssize_t count
    cdef readonly int64_t steps, nodes
    cdef readonly object past_times, past_sides
    cdef int64_t[::1] first_sample

    def __cinit__(self, Tape tape not None, const double[:, ::1] timing, dates, densities, forcing,
                  double start, double end, bint pulse_at_start, knots, knot_orders,
                  double free_window, zone_ends, zone_steps, int split, limits, int64_t enough, stop):
        cdef Py_ssize_t taps = tape.c.taps, trains = tape.trains, rows = timing.shape[0], i, column
        cdef Py_ssize_t fixed = 2 * taps + 2 * trains + 1, calendars = sum(dates)
        _require(taps <= MOST and len(dates) == trains <= MOST and fixed + calendars <= timing.shape[1])
        _require(len(densities) in (1, rows) and len(zone_ends) > 0 and len(knots) == len(knot_orders))
        self.tape, self.zones = tape, len(zone_ends)
        cdef sf_tap tap_list[MOST]
        cdef sf_train train_list[MOST]
        cdef sf_mesh mesh
        mesh.start, mesh.end, mesh.pulse_at_start = start, end, pulse_at_start
        mesh.taps, mesh.tap_count = tap_list, taps
        mesh.trains, mesh.train_count = train_list, trains
        mesh.switch_count = timing.shape[1] - fixed - calendars
        mesh.knot_count = len(knots)
        mesh.knots, mesh.knot_orders = _doubles(knots, len(knots)), _integers(knot_orders)
        mesh.free_window, mesh.zone_count, mesh.split = free_window, self.zones, split
        mesh.zone_ends, mesh.zone_steps = _doubles(zone_ends, self.zones), _doubles(zone_steps, self.zones)
        cdef const double[:, :, ::1] marks
        marks, mesh.fineness, mesh.season, mesh.last_change = forcing
        _require(marks.shape[0] in (1, rows) and marks.shape[2] == 4)
        mesh.mark_count = marks.shape[1]
        mesh.max_breaks, mesh.max_steps, mesh.max_bytes = limits
        for i in range(trains):
            train_list[i].dates = dates[i]

        cdef Py_ssize_t[:, ::1] addresses = np.zeros((len(densities), taps + 1), dtype=np.intp)
        for i, row_of_densities in enumerate(densities):
            for column in range(taps):
                if row_of_densities[column] is not None:
                    addresses[i, column] = <Py_ssize_t>&(<Density?>row_of_densities[column]).c
        self.first_sample = np.zeros(rows + 1, dtype=np.int64)
        self.plans = <sf_plan **>calloc(rows + 1, sizeof(sf_plan *))
        if not self.plans:
            raise MemoryError
        cdef _Poller poller = _Poller(stop)
        cdef sf_poll poll = sf_poll(_interrupted, <void *>poller)
        cdef sf_status status = SF_OK
        cdef const sf_plan_facts *facts
        cdef const double *row
        with nogil:
            while self.count < rows and enough > 0:
                row = &timing[self.count, 0]
                for i in range(taps):
                    tap_list[i] = sf_tap(row[i], row[taps + i], tape.c.tap_distributed[i],
                                         <sf_density *>addresses[self.count % addresses.shape[0], i])
                column = fixed
                for i in range(trains):
                    train_list[i].every = row[2 * taps + i]
                    train_list[i].first = row[2 * taps + trains + i]
                    train_list[i].calendar = row + column
                    column += train_list[i].dates
                mesh.period, mesh.switches = row[fixed - 1], row + column
                mesh.marks = <const sf_mark *>&marks[self.count % marks.shape[0], 0, 0]
                status = sf_plan_make(&mesh, poll, &self.plans[self.count])
                if status != SF_OK:
                    break
                facts = sf_plan_describe(self.plans[self.count])
                self.first_sample[self.count + 1] = self.first_sample[self.count] + facts.past_count
                self.count += 1
                self.steps = max(self.steps, facts.steps)
                self.nodes = max(self.nodes, facts.nodes)
                enough -= facts.bytes
        poller.check(status)

        self.past_times = np.empty(self.first_sample[self.count])
        self.past_sides = np.empty(self.first_sample[self.count], dtype=np.int8)
        cdef double[::1] times = self.past_times
        cdef int8_t[::1] sides = self.past_sides
        for i in range(self.count):
            facts = sf_plan_describe(self.plans[i])
            if facts.past_count:
                memcpy(&times[self.first_sample[i]], facts.past_times, facts.past_count * 8)
                memcpy(&sides[self.first_sample[i]], facts.past_sides, facts.past_count)

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.count):
            sf_plan_free(self.plans[i])
        free(self.plans)


def run(Plans plans not None, Plans shadows, const int64_t[::1] order, const int64_t[::1] bounds,
        start, constants, population, pasts, int isa, Steppers steppers not None, double tol,
        bint settle, bint shares_terms, bint match_lags,
        watch, floors, output_times, outputs, summary, profile, scales, nodes, stop):
    """Run members ``order[bounds[g]:bounds[g + 1]]`` on plan g.

    Each of `pasts` is (compartment, coefficients, first, weights), sampled at the plans' past
    times and then the shadows'.
    """
    cdef const sf_program *program = &plans.tape.c
    cdef Py_ssize_t members = summary.shape[1], count = bounds.shape[0] - 1, i
    cdef Py_ssize_t n = program.compartments - program.sensors
    cdef Py_ssize_t own_samples = len(plans.past_times)
    cdef Py_ssize_t samples = own_samples + (0 if shadows is None else len(shadows.past_times))
    _require(0 <= isa <= <int>sf_best_isa() and 0 < count <= plans.count)
    _require(shadows is None or count <= shadows.count)
    _require(bounds[0] >= 0 and bounds[count] <= order.shape[0])
    for i in range(bounds[0], bounds[count]):
        if not 0 <= order[i] < members:
            _require(False)

    cdef _Poller poller = _Poller(stop)
    cdef sf_job job
    memset(&job, 0, sizeof(job))
    job.program, job.isa, job.members, job.tol, job.settle = program, <sf_isa>isa, members, tol, settle
    job.match_lags, job.shares_terms = match_lags, shares_terms
    poller.steppers, job.steppers, job.work = steppers, <void *>steppers.table, <void *>poller.work
    job.poll = sf_poll(_interrupted, <void *>poller)
    job.start = _rows(start, n, members)
    job.constants = _rows(constants, program.constants, members)
    job.population = _rows(population, 1, members)
    job.summary = _doubles(summary, (SF_SCALARS + 4 * n) * members)
    job.rise_limit = float("inf")
    if watch is not None:
        job.limits, job.rise_limit = _doubles(watch[0], 2 * plans.zones), watch[1]
        job.least_scales = _doubles(watch[2], n)
    if floors is not None:
        job.floors = _doubles(floors, n)
    if output_times is not None:
        job.output_count = len(output_times)
        job.output_times = _doubles(output_times, job.output_count)
        job.outputs = _doubles(outputs, members * n * job.output_count)
    if profile is not None:
        job.profile = _doubles(profile, SF_PROFILE_ROWS * members * plans.zones)
        job.scales = _doubles(scales, n * members)
    cdef int8_t[:, ::1] flags
    if nodes is not None:
        flags = nodes[2]
        _require(members == 1 and not settle and flags.shape[0] == 2 and flags.shape[1] == plans.nodes + 2)
        job.node_times = _doubles(nodes[0], plans.nodes + 2)
        job.node_states = _doubles(nodes[1], (plans.nodes + 2) * 2 * n)
        job.node_orders, job.node_pulsed = &flags[0, 0], &flags[1, 0]

    cdef sf_past *past_list = <sf_past *>calloc(len(pasts) + 1, sizeof(sf_past))
    cdef sf_group *groups = <sf_group *>calloc(count, sizeof(sf_group))
    cdef sf_status status
    try:
        if not past_list or not groups:
            raise MemoryError
        for i, (compartment, coefficients, first, weights) in enumerate(pasts):
            _require(0 <= compartment < n and weights.shape[1] <= len(coefficients))
            past_list[i].compartment = compartment
            past_list[i].width, past_list[i].coefficient_count = weights.shape[1], len(coefficients)
            past_list[i].coefficients = _rows(coefficients, len(coefficients), members)
            past_list[i].weights = _doubles(weights, samples * weights.shape[1])
            if first is not None and samples:
                _require(len(first) == samples)
                _require(0 <= first.min() and first.max() + weights.shape[1] <= len(coefficients))
                past_list[i].first = _integers(first)
        job.pasts, job.past_count = past_list, len(pasts)
        with nogil:
            for i in range(count):
                groups[i].plan, groups[i].first_sample = plans.plans[i], plans.first_sample[i]
                groups[i].count, groups[i].members = bounds[i + 1] - bounds[i], &order[bounds[i]]
                if shadows is not None:
                    groups[i].shadow = shadows.plans[i]
                    groups[i].first_shadow_sample = own_samples + shadows.first_sample[i]
            status = sf_run(&job, groups, count)
        poller.check(status)
        steppers.take_work(poller.work)
    finally:
        free(past_list)
        free(groups)
