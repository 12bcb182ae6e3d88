# cython: language_level=3, boundscheck=False, wraparound=False
"""Count values in the bins of sketch.py, in a small hash table for each cell."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free, qsort
from libc.string cimport memcpy

# A bin is a double's sign, exponent and first seven bits, so its middle is within 0.4% of it.
cpdef enum:
    DROPPED_BITS = 45
    KEY_BITS = 19
    ZERO_KEY = 1 << 18

cdef enum:
    COUNT_BITS = 44  # an entry is a key above a count, and 0 if it is free
    FIRST_SIZE = 8
    WORTH_A_WALK = 8  # keys in a cell's range, for each place in its table

cdef double SMALLEST = 1e-100  # smaller magnitudes count as 0, which bounds the number of bins

ctypedef struct Table:
    uint64_t *entries
    uint64_t size, used


cdef inline uint64_t key_of(double value) noexcept nogil:
    cdef double size = fabs(value)
    cdef uint64_t bits
    memcpy(&bits, &size, 8)
    bits = bits >> DROPPED_BITS if size >= SMALLEST else 0
    return ZERO_KEY - bits if value < 0 else ZERO_KEY + bits


cdef inline uint64_t *place_of(const Table *table, uint64_t key) noexcept nogil:
    # Neighbouring bins get neighbouring places. An odd stride leaves a full stretch at once.
    cdef uint64_t place = key & (table.size - 1), stride = (key * 2654435761ULL >> 16) | 1
    while table.entries[place] and table.entries[place] >> COUNT_BITS != key:
        place = (place + stride) & (table.size - 1)
    return table.entries + place


cdef bint grow(Table *table) noexcept nogil:
    cdef Table larger = Table(NULL, max(2 * table.size, <uint64_t>FIRST_SIZE), table.used)
    cdef uint64_t i
    larger.entries = <uint64_t *>calloc(larger.size, 8)
    if not larger.entries:
        return False
    for i in range(table.size):
        if table.entries[i]:
            place_of(&larger, table.entries[i] >> COUNT_BITS)[0] = table.entries[i]
    free(table.entries)
    table[0] = larger
    return True


cdef bint count(Table *table, const char *values, Py_ssize_t stride, Py_ssize_t members) noexcept nogil:
    cdef uint64_t key
    cdef uint64_t *entry
    cdef Py_ssize_t member
    for member in range(members):
        if 4 * table.used >= 3 * table.size and not grow(table):
            return False
        key = key_of((<const double *>(values + member * stride))[0])
        entry = place_of(table, key)
        table.used += entry[0] == 0
        entry[0] = (entry[0] | key << COUNT_BITS) + 1
    return True


cdef int ascending(const void *a, const void *b) noexcept nogil:
    return ((<uint64_t *>a)[0] > (<uint64_t *>b)[0]) - ((<uint64_t *>a)[0] < (<uint64_t *>b)[0])


cdef void list_in_order(const Table *table, uint64_t *out) noexcept nogil:
    cdef uint64_t least = 2 * ZERO_KEY, most = 0, i, found = 0, entry
    for i in range(table.size):
        if table.entries[i]:
            out[found] = table.entries[i]
            least, most = min(least, out[found] >> COUNT_BITS), max(most, out[found] >> COUNT_BITS)
            found += 1
    if found < 2 or most - least > WORTH_A_WALK * table.size:
        qsort(out, found, 8, ascending)
        return
    for i in range(least, most + 1):
        entry = place_of(table, i)[0]
        if entry:
            out[0] = entry
            out += 1


cdef class Bins:
    """Threads may add at once, to different cells."""

    cdef Table *tables
    cdef Py_ssize_t cells

    def __cinit__(self, Py_ssize_t cells):
        self.tables = <Table *>calloc(cells + 1, sizeof(Table))
        if not self.tables:
            raise MemoryError
        self.cells = cells

    def __dealloc__(self):
        for cell in range(self.cells):
            free(self.tables[cell].entries)
        free(self.tables)

    def add(self, values, Py_ssize_t first):
        """`values` are [cell, member], for the cells from `first` on."""
        cdef Py_buffer view
        cdef Py_ssize_t cell
        cdef bint fits = True
        PyObject_GetBuffer(values, &view, PyBUF_RECORDS_RO)
        try:
            if view.ndim != 2 or view.format[0] != b"d" or not 0 <= first <= self.cells - view.shape[0]:
                raise ValueError("The values do not fit the bins.")
            with nogil:
                for cell in range(view.shape[0]):
                    fits &= count(self.tables + first + cell, <char *>view.buf + cell * view.strides[0],
                                  view.strides[1], view.shape[1])
        finally:
            PyBuffer_Release(&view)
        if not fits:
            raise MemoryError("The quantiles need more memory than there is.")

    def listed(self):
        """The bytes of two int64 arrays: each cell and bin in ascending order, and its count."""
        cdef Py_ssize_t total = 0, cell, i
        for cell in range(self.cells):
            total += self.tables[cell].used
        cdef bytearray key_bytes = bytearray(8 * total), count_bytes = bytearray(8 * total)
        cdef int64_t *keys = <int64_t *><char *>key_bytes
        cdef uint64_t *counts = <uint64_t *><char *>count_bytes
        for cell in range(self.cells):
            list_in_order(self.tables + cell, counts)
            for i in range(<Py_ssize_t>self.tables[cell].used):
                keys[i] = (cell << KEY_BITS) + <int64_t>(counts[i] >> COUNT_BITS)
                counts[i] &= (1ULL << COUNT_BITS) - 1
            keys += self.tables[cell].used
            counts += self.tables[cell].used
        return key_bytes, count_bytes
