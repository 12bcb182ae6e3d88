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
    ctypedef enum sf_outcome:
        pass
    ctypedef enum sf_doubt:
        pass
    enum:
        SF_DENSITY_TERMS, SF_MOST_TAPS, SF_MOST_TRAINS, SF_PULSES, SF_SCALARS, SF_PROFILE_ROWS, SF_LOOPS
        SF_CLUE_STATES, SF_MOST_MODES
    ctypedef struct sf_poll:
        int (*interrupted)(void *) noexcept nogil
        void *context
    ctypedef struct sf_density:
        int32_t pieces, kinks
        bint rough_at_zero
        const double *edges
        const double *coefficients
        const double *kink_ages
    ctypedef struct sf_mark:
        pass
    ctypedef struct sf_mesh:
        double start, end, free_window, season, last_change, fineness
        bint switches_only_count, period_is_found
        int64_t mark_count
        bint pulse_at_start, has_constant_past, continues, rounds_lengths
        int32_t tap_count, train_count, switch_count, knot_count, zone_count, parts
        const double *knots
        const int32_t *knot_orders
        const double *zone_ends
        const double *zone_steps
        const double *zone_slants
        int64_t max_breaks, max_steps, max_bytes
    ctypedef struct sf_timings:
        int64_t count, calendar_length
        const int64_t *bounds
        const double *delays
        const double *decays
        const double *intervals
        const double *firsts
        const double *periods
        const double *switches
        const double *calendars
        const int32_t *dates
        const int32_t *distributed
        const sf_density **densities
        const sf_mark *marks
        bint has_own_densities, has_own_marks
    ctypedef struct sf_request:
        const sf_mesh *mesh
        const sf_timings *timings
        int64_t first, enough_bytes
        bint halved
        sf_poll poll
    ctypedef struct sf_route:
        pass
    ctypedef struct sf_route_facts:
        int64_t timings, steps, nodes, past_count
        const double *past_times
        const int8_t *past_sides
    ctypedef struct sf_instruction:
        pass
    ctypedef struct sf_program:
        int32_t compartments, channels, lags, taps, terms, constants, registers
        int32_t sensors
        bint scale_free, integrates_kink, may_switch
        const int32_t *roles
        const int32_t *lag_channel
        const int32_t *lag_tap
        const int32_t *tap_distributed
        const sf_instruction *code
        const int32_t *sections
        const double *tables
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
    ctypedef struct sf_forecast:
        int32_t modes
        const int32_t *pivots
        const double *clues
        const double *states
        const double *outputs
        sf_outcome outcome
        sf_doubt doubt
        const double *least
        const double *most_misfit
        double most_weight, least_peak, later_peak, least_rise
        const double *peaks
        int32_t gauge_count
        const double *gauges
        const double *ranges
    ctypedef struct sf_job:
        const sf_program *program
        sf_isa isa
        void *steppers
        void *work
        sf_poll poll
        int64_t members, output_count
        const int64_t *order
        const int64_t *bounds
        sf_rows start, constants, population
        int32_t past_count
        const sf_past *pasts
        double tol, rise_limit
        bint settle, shares_terms, match_lags, has_steep_switch
        const double *limits
        const double *least_scales
        const double *floors
        int32_t horizon
        const sf_forecast *forecast
        double *clues
        double *weights
        double *zone_peaks
        const double *output_times
        double *outputs
        double *summary
        double *profile
        double *scales
        double *node_times
        double *node_states
        int8_t *node_orders
        int8_t *node_pulsed

    const sf_entry sf_catalogue[]
    const char sf_headers[]
    sf_status sf_route_make(const sf_request *, sf_route **)
    const sf_route_facts *sf_route_describe(const sf_route *)
    void sf_route_free(sf_route *)
    double sf_common_period(const double *, int32_t)
    double sf_time_resolution(double)
    sf_isa sf_best_isa()
    int32_t sf_clue_count(const sf_program *)
    sf_status sf_run(const sf_job *, const sf_route *)

cdef extern from "outcome.h":
    const double SF_UNDERFLOW

cdef extern from "windows.h" nogil:
    ctypedef struct sf_timed_mesh:
        sf_mesh mesh
    ctypedef struct sf_windows:
        double origin, length
        bint follows_period
    void sf_set_timing(sf_timed_mesh *, const sf_timings *, int64_t)
    sf_windows sf_choose_windows(const sf_mesh *)


cdef extern from *:
    void store_pointer "__atomic_store_n"(void **, void *, int)
    int RELEASE "__ATOMIC_RELEASE"

DENSITY_TERMS, UNDERFLOW = SF_DENSITY_TERMS, SF_UNDERFLOW
CLUE_STATES, MOST_MODES = SF_CLUE_STATES, SF_MOST_MODES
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
    cdef readonly int32_t clue_count

    def __cinit__(self, *, roles, lags, distributed, code, sections, channels, terms, constants,
                  registers, scale_free, sensors, integrates_kink, may_switch, packed_tables):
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
        self.c.may_switch = may_switch
        self.c.tables = _doubles(packed_tables, len(packed_tables))
        self.arrays.append(packed_tables)
        self.clue_count = sf_clue_count(&self.c)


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


cdef class Timings:
    """Delays and dates, with a row for each timing. `densities` and `marks` may have one for all."""

    cdef sf_timings c
    cdef Tape tape
    cdef int32_t switch_count
    cdef int64_t mark_count
    cdef const int64_t[::1] order, bounds
    cdef object arrays

    def __cinit__(self, Tape tape not None, *, order, bounds, delays, decays, intervals, firsts,
                  periods, dates, calendars, switches, densities, marks):
        cdef Py_ssize_t count = len(bounds) - 1, taps = tape.c.taps, trains = tape.trains, i, t
        self.tape, self.order, self.bounds = tape, order, bounds
        _require(count > 0 and taps <= SF_MOST_TAPS and len(dates) == trains <= SF_MOST_TRAINS)
        _require(len(densities) in (1, count) and len(marks) in (1, count))
        _require(self.bounds[0] == 0 and self.bounds[count] == self.order.shape[0])
        for i in range(count):
            _require(self.bounds[i] < self.bounds[i + 1])
        for i in range(self.order.shape[0]):
            if not 0 <= self.order[i] < self.order.shape[0]:
                _require(False)
        cdef Py_ssize_t[:, ::1] addresses = np.zeros((len(densities), taps), dtype=np.intp)
        for i, row in enumerate(densities):
            for t in range(taps):
                if row[t] is not None:
                    addresses[i, t] = <Py_ssize_t>&(<Density?>row[t]).c
        dates = np.array(dates, dtype=np.int32)
        self.arrays = delays, decays, intervals, firsts, periods, dates, calendars, switches, densities, marks, addresses
        self.switch_count, self.mark_count = switches.shape[1], marks.shape[1]
        self.c.count, self.c.bounds = count, &self.bounds[0]
        self.c.delays, self.c.decays = _doubles(delays, count * taps), _doubles(decays, count * taps)
        self.c.distributed = tape.c.tap_distributed
        self.c.intervals = _doubles(intervals, count * trains)
        self.c.firsts = _doubles(firsts, count * trains)
        self.c.periods = _doubles(periods, count)
        self.c.dates, self.c.calendar_length = _integers(dates), calendars.shape[1]
        for t in range(trains):
            _require(self.c.dates[t] >= 0)
        _require(sum(dates.tolist()) == self.c.calendar_length)
        self.c.calendars = _doubles(calendars, count * self.c.calendar_length)
        self.c.switches = _doubles(switches, count * self.switch_count)
        self.c.densities = <const sf_density **>&addresses[0, 0]
        self.c.marks = <const sf_mark *>_doubles(marks, len(marks) * self.mark_count * sizeof(sf_mark) // 8)
        self.c.has_own_densities, self.c.has_own_marks = len(densities) > 1, len(marks) > 1


cdef _read_problem(sf_mesh *mesh, problem, Timings timings):
    memset(mesh, 0, sizeof(sf_mesh))
    mesh.start, mesh.end, mesh.pulse_at_start = problem.start, problem.end, problem.pulse_at_start
    mesh.season, mesh.last_change = problem.forcing.season, problem.forcing.last_change
    mesh.continues, mesh.period_is_found = problem.continues, bool(problem.forcing.period)
    mesh.switches_only_count = problem.program.system.switches_only_count
    mesh.tap_count, mesh.train_count = timings.tape.c.taps, timings.tape.trains
    mesh.switch_count, mesh.mark_count = timings.switch_count, timings.mark_count


def choose_windows(problem, Timings timings, double free_window, limits):
    """The first timing's windows: their origin, their length, and whether that is a period."""
    cdef sf_timed_mesh timed
    _read_problem(&timed.mesh, problem, timings)
    timed.mesh.free_window, timed.mesh.max_breaks = free_window, limits.BREAKING_POINTS
    sf_set_timing(&timed, &timings.c, 0)
    cdef sf_windows windows = sf_choose_windows(&timed.mesh)
    return windows.origin, windows.length, windows.follows_period


cdef class Route:
    """The plans on one mesh for `count` of the timings, from `first` on."""

    cdef sf_route *c
    cdef Tape tape
    cdef Py_ssize_t zones
    cdef readonly int64_t first, count, steps, nodes
    cdef readonly object past_times, past_sides

    def __cinit__(self, problem, mesh, Timings timings not None, *, int64_t first, bint halved, limits, stop):
        self.tape, self.zones, self.first = timings.tape, len(mesh.zone_ends), first
        _require(0 <= first < timings.c.count and self.zones > 0 and mesh.free_window > 0)
        _require(len(problem.knots) == len(problem.knot_orders))
        cdef sf_mesh shared
        _read_problem(&shared, problem, timings)
        shared.has_constant_past, shared.knot_count = problem.has_constant_past, len(problem.knots)
        shared.knots = _doubles(problem.knots, shared.knot_count)
        shared.knot_orders = _integers(problem.knot_orders)
        shared.free_window, shared.fineness, shared.zone_count = mesh.free_window, mesh.fineness, self.zones
        shared.zone_ends = _doubles(mesh.zone_ends, self.zones)
        shared.zone_steps = _doubles(mesh.zone_steps, self.zones)
        shared.rounds_lengths, shared.parts = mesh.rounds_lengths, mesh.parts
        if mesh.slants is not None:
            shared.zone_slants = _doubles(mesh.slants, self.zones)
            _require(0 <= mesh.slants.min() and mesh.slants.max() < 1)
        shared.max_breaks, shared.max_steps, shared.max_bytes = limits.breaks, limits.steps, limits.plan_bytes

        cdef _Poller poller = _Poller(stop)
        cdef sf_request request
        request.mesh, request.timings, request.first = &shared, &timings.c, first
        request.enough_bytes, request.halved = limits.route_bytes, halved
        request.poll = sf_poll(_interrupted, <void *>poller)
        cdef sf_status status
        with nogil:
            status = sf_route_make(&request, &self.c)
        poller.check(status)

        cdef const sf_route_facts *facts = sf_route_describe(self.c)
        self.count, self.steps, self.nodes = facts.timings, facts.steps, facts.nodes
        self.past_times = np.empty(facts.past_count)
        self.past_sides = np.empty(facts.past_count, dtype=np.int8)
        cdef int8_t[::1] sides = self.past_sides
        if facts.past_count:
            memcpy(_doubles(self.past_times, facts.past_count), facts.past_times, facts.past_count * 8)
            memcpy(&sides[0], facts.past_sides, facts.past_count)

    def __dealloc__(self):
        sf_route_free(self.c)


cdef _read_task(sf_job *job, task, Py_ssize_t n, Py_ssize_t zones):
    _require(0 <= task.isa <= <int>sf_best_isa())
    job.isa, job.tol, job.settle = <sf_isa><int>task.isa, task.tol, task.settle
    job.match_lags, job.shares_terms = task.match_lags, task.shares_terms
    job.has_steep_switch, job.horizon = task.has_steep_switch, task.horizon
    _require(job.horizon == 0 or job.horizon > 0 and not job.settle)
    job.start = _rows(task.start, n, job.members)
    job.constants = _rows(task.constants, job.program.constants, job.members)
    job.population = _rows(task.population, 1, job.members)
    job.rise_limit = float("inf")
    if task.watch is not None:
        job.limits, job.rise_limit = _doubles(task.watch.limits, SF_PROFILE_ROWS * zones), task.watch.rise
        job.least_scales = _doubles(task.watch.least_scales, n)
    if task.floors is not None:
        job.floors = _doubles(task.floors, n)
    if task.output_times is not None:
        job.output_count = len(task.output_times)
        job.output_times = _doubles(task.output_times, job.output_count)


cdef _read_forecast(sf_forecast *c, forecast, const sf_job *job, Py_ssize_t n, Py_ssize_t zones):
    cdef Py_ssize_t clues = sf_clue_count(job.program), rows = len(forecast.pivots) + 1
    _require(rows <= SF_MOST_MODES + 1 and all([0 <= pivot < clues for pivot in forecast.pivots]))
    c.modes, c.pivots = rows - 1, _integers(forecast.pivots)
    c.clues, c.states = _doubles(forecast.clues, rows * clues), _doubles(forecast.states, rows * 4 * n)
    if job.output_count:
        c.outputs = _doubles(forecast.outputs, rows * n * job.output_count)
    c.peaks = _doubles(forecast.peaks, rows * zones * 2)
    c.later_peak, c.least_rise = forecast.later_peak, forecast.least_rise
    c.outcome, c.doubt = <sf_outcome><int>forecast.outcome, <sf_doubt><int>forecast.doubt
    c.least, c.most_misfit = _doubles(forecast.least, clues), _doubles(forecast.most_misfit, clues)
    c.gauge_count = len(forecast.ranges)
    if c.gauge_count:
        c.gauges, c.ranges = _doubles(forecast.gauges, rows * c.gauge_count), _doubles(forecast.ranges, 2 * c.gauge_count)
    c.most_weight, c.least_peak = forecast.most_weight, forecast.least_peak


cdef _aim_at(sf_job *job, solved, Py_ssize_t n, Route route):
    job.summary = _doubles(solved.summary, (SF_SCALARS + 4 * n) * job.members)
    if job.output_count:
        job.outputs = _doubles(solved.outputs, job.members * n * job.output_count)
    if solved.profile is not None:
        job.profile = _doubles(solved.profile, SF_PROFILE_ROWS * job.members * route.zones)
        job.scales = _doubles(solved.scales, n * job.members)
    if solved.zone_peaks is not None:
        job.zone_peaks = _doubles(solved.zone_peaks, route.zones * 2 * job.members)
    if solved.clues is not None:
        job.clues = _doubles(solved.clues, sf_clue_count(job.program) * job.members)
    if solved.nodes is None:
        return
    cdef int8_t[:, ::1] flags = solved.nodes.flags
    _require(job.members == 1 and not job.settle)
    _require(flags.shape[0] == 2 and flags.shape[1] == route.nodes + 2)
    job.node_times = _doubles(solved.nodes.times, route.nodes + 2)
    job.node_states = _doubles(solved.nodes.states, (route.nodes + 2) * 2 * n)
    job.node_orders, job.node_pulsed = &flags[0, 0], &flags[1, 0]


cdef _read_past(sf_past *past, coefficients, first, weights, Py_ssize_t members, Py_ssize_t samples):
    past.width, past.coefficient_count = weights.shape[1], len(coefficients)
    _require(past.width <= past.coefficient_count)
    past.coefficients = _rows(coefficients, past.coefficient_count, members)
    past.weights = _doubles(weights, samples * past.width)
    if first is not None and samples:
        _require(len(first) == samples)
        _require(0 <= first.min() and first.max() + past.width <= past.coefficient_count)
        past.first = _integers(first)


def run(Route route not None, dict samples not None, task, solved):
    """Run the members whose timings the route covers, and write their part of `solved`.

    `samples` has each remembered compartment's basis, sampled at the route's past times.
    """
    cdef Timings timings = <Timings?>task.timings
    cdef Steppers steppers = <Steppers?>task.steppers
    cdef _Poller poller = _Poller(task.stop)
    cdef sf_job job
    memset(&job, 0, sizeof(job))
    _require(route.first + route.count <= timings.c.count)
    job.program, job.members = &route.tape.c, timings.order.shape[0]
    job.order, job.bounds = &timings.order[0], &timings.bounds[0]
    job.poll = sf_poll(_interrupted, <void *>poller)
    poller.steppers, job.steppers, job.work = steppers, <void *>steppers.table, <void *>poller.work
    cdef Py_ssize_t n = job.program.compartments - job.program.sensors, i
    _read_task(&job, task, n, route.zones)
    _aim_at(&job, solved, n, route)
    cdef sf_forecast forecast
    if task.forecast is not None:
        _read_forecast(&forecast, task.forecast, &job, n, route.zones)
        job.forecast = &forecast
        if solved.weights is not None:
            job.weights = _doubles(solved.weights, forecast.modes * job.members)

    cdef sf_past *pasts = <sf_past *>calloc(len(samples) + 1, sizeof(sf_past))
    cdef sf_status status
    if not pasts:
        raise MemoryError
    try:
        for i, (compartment, (first, weights)) in enumerate(samples.items()):
            _require(0 <= compartment < n)
            pasts[i].compartment = compartment
            _read_past(&pasts[i], task.coefficients[compartment], first, weights, job.members, len(route.past_times))
        job.pasts, job.past_count = pasts, len(samples)
        with nogil:
            status = sf_run(&job, route.c)
    finally:
        free(pasts)
    poller.check(status)
    steppers.take_work(poller.work)


cdef extern from "elements.h" nogil:
    enum: SF_ELEMENT_PADDING
    ctypedef struct sf_elements:
        size_t elements, size, reads, entries
        const int64_t *places
        const double *values
    sf_status sf_solve_elements(const sf_elements *system, double *solved)

ELEMENT_PADDING = SF_ELEMENT_PADDING


def solve_elements(const int64_t[::1] places not None, values, solved):
    """Write `solved`, and return whether every element has a solution."""
    cdef sf_elements system
    system.elements, system.size, system.reads = solved.shape
    system.entries, system.places = places.shape[0], &places[0]
    system.values = _doubles(values, system.entries)
    cdef size_t rows = system.elements * system.size, k, last = 0
    cdef double *target = _doubles(solved, rows * system.reads)
    for k in range(system.entries):
        last = max(last, <size_t>system.places[k])
    _require(last < rows * (system.size + system.reads + SF_ELEMENT_PADDING))
    cdef sf_status status
    with nogil:
        status = sf_solve_elements(&system, target)
    if status == SF_NO_MEMORY:
        raise MemoryError("The thresholds could not allocate their working memory.")
    return status == SF_OK


include "_adaptive.pxi"
