# The bridge to csrc/adaptive/adaptive.h.

cdef extern from "adaptive/adaptive.h" nogil:
    enum:
        SF_REPORT_ROWS
    ctypedef struct sf_registers:
        int32_t rates, tangents, lags, lag_slopes, delay, sides, gaps, sizes
        int32_t time, forcing, constants, end_of_constants, count
    ctypedef struct sf_routine_tap:
        pass
    ctypedef struct sf_routine:
        int32_t compartments, unknowns, kept, taps, gaps, trains, watches, margins_read_past
        sf_registers at
        const sf_routine_tap *tap_list
        const int32_t *reads
        const int32_t *kept_list
        const int32_t *gap_kinds
        const int32_t *gap_trains
        const sf_instruction *code
        const int32_t *sections
        const double *tables
    ctypedef struct sf_given:
        int32_t width, terms
        sf_rows coefficients
        const int32_t *first
        const double *weights
        double earliest
    ctypedef struct sf_record:
        int64_t node_count, firing_count
        double *nodes
        double *firings
    ctypedef struct sf_task:
        const sf_routine *routine
        void *code
        int64_t *work
        const sf_job *job
        const sf_mesh *mesh
        const sf_timings *timings
        const int32_t *columns
        int32_t past_pieces
        const double *past_edges
        const sf_given *given
        bint is_judged, has_twins
        double local_tol, least_local_tol, longest_step, earlier_error
        unsigned int spent, due
        double *report
        sf_record *record
        int64_t record_bytes

    const char sf_driver_text[]
    sf_status sf_adapt(const sf_task *)

DRIVER_TEXT = sf_driver_text.decode()


cdef class Routine:
    cdef sf_routine c
    cdef Tape tape
    cdef object arrays, kept, columns

    def __cinit__(self, routine, Tape tape not None, *, columns, code):
        """`tape` is the same model's, whose roles and timings serve here too."""
        sizes, registers, tables = routine.fields()
        self.tape, self.kept, self.columns = tape, routine.kept, np.array(columns, dtype=np.int32)
        self.arrays = arrays = {
            name: np.array(table, dtype=np.int32).reshape(-1) for name, table in {**tables, "code": code}.items()
        }
        self.c.tap_list = <const sf_routine_tap *>_integers(arrays["tap_list"])
        self.c.reads, self.c.kept_list = _integers(arrays["reads"]), _integers(arrays["kept_list"])
        self.c.gap_kinds, self.c.gap_trains = _integers(arrays["gap_kinds"]), _integers(arrays["gap_trains"])
        self.c.code = <const sf_instruction *>_integers(arrays["code"])
        self.c.sections, self.c.at = _integers(arrays["sections"]), registers
        self.c.compartments, self.c.unknowns = sizes["compartments"], sizes["unknowns"]
        self.c.kept, self.c.taps, self.c.gaps = sizes["kept"], sizes["taps"], sizes["gaps"]
        self.c.trains, self.c.watches = sizes["trains"], sizes["watches"]
        arrays["tables"] = packed = routine.constants.packed_tables
        self.c.tables = _doubles(packed, len(packed))
        self.c.margins_read_past = sizes["margins_read_past"]
        _require(len(columns) == self.c.taps <= SF_MOST_TAPS and self.c.trains == tape.trains)
        _require(all([0 <= column < tape.c.taps for column in columns]))


cdef _read_given(sf_given *given, own, coefficients, Py_ssize_t members, Py_ssize_t pieces):
    given.width, given.terms, given.earliest = own.weights.shape[1], own.weights.shape[2], own.earliest
    given.coefficients = _rows(coefficients, len(coefficients), members)
    given.weights = _doubles(own.weights, pieces * given.width * given.terms)
    _require(len(own.first) == pieces)
    _require(0 <= own.first.min() and own.first.max() + given.width <= len(coefficients))
    given.first = _integers(own.first)


cdef _copied(const double *values, Py_ssize_t rows, Py_ssize_t columns):
    array = np.empty((rows, columns))
    if rows:
        memcpy(_doubles(array, rows * columns), values, rows * columns * 8)
    return array


def adapt(problem, order, solved, report, limits):
    """Run the members, and write `solved` and `report`. May return one's nodes and firings."""
    cdef Routine routine = <Routine?>order.routine
    cdef Timings timings = <Timings?>order.timings
    cdef Steppers steppers = <Steppers?>order.steppers
    cdef _Poller poller = _Poller(order.stop)
    cdef Py_ssize_t n = routine.c.compartments, i
    members, past, control = order.members, order.past, order.control
    _require(timings.tape.c.taps == routine.tape.c.taps and timings.tape.trains == routine.c.trains)
    poller.steppers = steppers

    cdef sf_mesh mesh
    _read_problem(&mesh, problem, timings)
    mesh.knot_count, mesh.knots = len(past.knots), _doubles(past.knots, len(past.knot_orders))
    mesh.knot_orders, mesh.free_window = _integers(past.knot_orders), order.free_window
    mesh.max_breaks, mesh.max_bytes = limits.BREAKING_POINTS, limits.PLAN_BYTES
    mesh.max_steps = control.most_steps

    cdef sf_job job
    memset(&job, 0, sizeof(job))
    job.program, job.members, job.tol = &routine.tape.c, timings.order.shape[0], problem.tol
    job.order, job.bounds = &timings.order[0], &timings.bounds[0]
    job.poll = sf_poll(_interrupted, <void *>poller)
    job.start, job.population = _rows(members.start, n, job.members), _rows(members.population, 1, job.members)
    job.constants = _rows(order.constants, routine.c.at.end_of_constants - routine.c.at.constants, job.members)
    job.summary = _doubles(solved.summary, (SF_SCALARS + 4 * n) * job.members)
    if order.output_times is not None and len(order.output_times):
        job.output_count = len(order.output_times)
        job.output_times = _doubles(order.output_times, job.output_count)
        job.outputs = _doubles(solved.outputs, job.members * n * job.output_count)

    cdef sf_task task
    cdef sf_record record = sf_record(0, 0, NULL, NULL)
    memset(&task, 0, sizeof(task))
    task.routine, task.job, task.mesh, task.timings = &routine.c, &job, &mesh, &timings.c
    task.columns = _integers(routine.columns)
    task.code, task.work = <void *>steppers.table, &poller.work[0][0]
    task.past_pieces, task.past_edges = len(past.edges) - 1, _doubles(past.edges, len(past.edges))
    task.is_judged = bool(problem.program.system.infectious) and not order.keeps_nodes
    task.has_twins = control.has_twins
    task.local_tol = control.local_tol
    task.least_local_tol, task.longest_step = control.least_local_tol, control.longest_step
    task.earlier_error, task.spent, task.due = control.earlier
    task.report, task.record_bytes = _doubles(report, SF_REPORT_ROWS * job.members), limits.PLAN_BYTES
    _require(task.past_pieces > 0 and (job.members == 1 or not order.keeps_nodes))
    task.record = &record if order.keeps_nodes else NULL

    cdef sf_given *given = <sf_given *>calloc(routine.c.kept + 1, sizeof(sf_given))
    cdef sf_status status
    if not given:
        raise MemoryError
    try:
        for i, index in enumerate(routine.kept):
            _read_given(&given[i], past.given[index], members.coefficients[index], job.members, task.past_pieces)
        task.given = given
        with nogil:
            status = sf_adapt(&task)
        poller.check(status)
        steppers.take_work(poller.work)
        if task.record:
            return _copied(record.nodes, record.node_count, 3 + 2 * n), _copied(record.firings, record.firing_count, 2)
    finally:
        free(given)
        free(record.nodes)
        free(record.firings)
