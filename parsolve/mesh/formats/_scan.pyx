"""Scanning the bulk of a mesh file."""

import numpy as np

from libc.math cimport INFINITY, NAN, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memchr, memmove


cdef extern from "Python.h":
    double PyOS_string_to_double(const char* text, char** end, void* overflow)
    void PyErr_Clear()


def numbers(const unsigned char[::1] data, Py_ssize_t start, Py_ssize_t end, Py_ssize_t most):
    """Up to `most` numbers from a range of text, where each line of them starts, and the offset of what is left.

    A % starts a comment. Fortran's exponents count: 1D-3, and 0.1-100 with no letter before three digits.
    """
    cdef Py_ssize_t at = start, count = 0, lines = 0, length
    most = min(most, (end - start) // 2 + 1)
    values_array, starts_array = np.empty(most), np.empty(most + 1, np.int64)
    cdef double[::1] values = values_array
    cdef int64_t[::1] starts = starts_array
    cdef bint fresh = True, digits
    cdef char word[128]
    cdef char* rest
    cdef double whole
    cdef unsigned char letter
    while at < end and count < most:
        letter = data[at]
        if letter == b"%":
            while at < end and data[at] != b"\n" and data[at] != b"\r":
                at += 1
        elif letter <= b" ":
            fresh |= letter == b"\n" or letter == b"\r"
            at += 1
        else:
            length, digits, whole = 0, True, 0
            while at + length < end and data[at + length] > b" " and data[at + length] != b"%" and length < 127:
                letter = data[at + length]
                word[length] = b"e" if letter == b"D" or letter == b"d" else letter
                digits &= b"0" <= letter <= b"9"
                whole = 10 * whole + (letter - 48)
                length += 1
            if not digits or length > 15:
                word[length] = 0
                whole = PyOS_string_to_double(word, &rest, NULL)
                if rest == word + length - 4 and 2 < rest - word < 120 and (rest[0] == b"-" or rest[0] == b"+"):
                    memmove(rest + 1, rest, 5)
                    rest[0] = b"e"
                    whole = PyOS_string_to_double(word, &rest, NULL)
                    rest -= 1
                if rest != word + length or length == 127:
                    PyErr_Clear()
                    break
            if fresh:
                starts[lines] = count
                lines += 1
                fresh = False
            values[count] = whole
            count += 1
            at += length
    starts[lines] = count
    return values_array[:count], starts_array[: lines + 1], at


cdef double _nastran_number(const unsigned char* text, Py_ssize_t length) noexcept:
    """NaN for a blank field, and infinity for one that holds no number. An exponent needs no letter: 1.5-3."""
    cdef char word[80]
    cdef char* rest
    cdef Py_ssize_t k, size = 0
    cdef double value = 0
    cdef bint digits = True
    while length and text[length - 1] <= b" ":
        length -= 1
    while length and text[0] <= b" ":
        text, length = text + 1, length - 1
    if not 0 < length < 40:
        return INFINITY if length else NAN
    for k in range(length):
        if k and (text[k] == b"-" or text[k] == b"+") and word[size - 1] | 32 != b"e":
            word[size] = b"e"
            size += 1
        word[size] = b"e" if text[k] | 32 == b"d" else text[k]
        size += 1
        digits &= b"0" <= text[k] <= b"9"
        value = 10 * value + (text[k] - 48)
    if digits:
        return value
    word[size] = 0
    value = PyOS_string_to_double(word, &rest, NULL)
    if rest != word + size or value != value:
        PyErr_Clear()
        return INFINITY
    return value


cdef int64_t _nastran_name(const unsigned char* text, Py_ssize_t length) noexcept:
    """Up to eight letters in upper case, the first in the lowest byte, without blanks and the signs + and *."""
    cdef int64_t name = 0
    cdef Py_ssize_t k, size = 0
    for k in range(length):
        if size < 8 and b" " < text[k] < 127 and text[k] != b"+" and text[k] != b"*":
            name |= <int64_t>(text[k] - 32 * (b"a" <= text[k] <= b"z")) << 8 * size
            size += 1
    return name


def nastran_entries(bytes data):
    """Bulk data without tabs, in small, large or free fields: the numbers, a row for each entry, and the offset of a
    line that does not continue the one before it, or -1. A row has a name, a first number and an offset."""
    cdef const unsigned char* text = data
    cdef const unsigned char* line
    cdef Py_ssize_t size = len(data), lines = data.count(b"\n") + 1
    values_array, rows_array = np.empty(16 * lines + data.count(b",")), np.empty((lines, 3), np.int64)
    cdef double[::1] values = values_array
    cdef int64_t[:, ::1] rows = rows_array
    cdef Py_ssize_t at = 0, count = 0, found = 0, length, head, width, across, start, end, taken
    cdef int64_t name, mark = 0
    cdef bint free
    while at < size:
        line, length = text + at, 0
        while at + length < size and line[length] != b"\n" and line[length] != b"$":
            length += 1
        at += length
        while at < size and text[at] != b"\n":
            at += 1
        at += 1
        while length and line[length - 1] <= b" ":
            length -= 1
        if not length or line[0] == b"#" or line[0] == b"/":
            continue
        head = 0
        while head < min(length, 10) and line[head] != b",":
            head += 1
        free = head < length and line[head] == b","
        head = head if free else min(length, 8)
        name, width = _nastran_name(line, head), 16 if memchr(line, b"*", head) else 8
        across = 64 // width
        if name and line[0] != b"+" and line[0] != b"*":
            rows[found, 0], rows[found, 1], rows[found, 2] = name, count, line - text
            found += 1
        elif not found or (name and mark and name != mark and name != mark >> 8):  # a mark's first letter is free
            return values_array[:0], rows_array[:0], line - text
        while (count - rows[found - 1, 1]) % across:  # a short line, or half of a pair of large ones
            values[count] = NAN
            count += 1
        start, taken, mark = head + free, 0, 0
        while start < length:
            end = start if free else min(start + (width if taken < across else 8), length)
            while free and end < length and line[end] != b",":
                end += 1
            while start < end and line[start] == b" ":
                start += 1
            values[count] = _nastran_number(line + start, end - start)
            if taken == across and (not free or line[start] == b"+" or not isfinite(values[count])):
                if not free or end >= length - 1:
                    mark = _nastran_name(line + start, end - start)
                    break
            count, taken, start = count + 1, taken + 1, end + free
    return values_array[:count], rows_array[:found], -1


def gmsh2_records(const int[::1] words, Py_ssize_t count, const int[::1] nodes_by_type):
    """Walk the binary elements of Gmsh 2: for each its type, its number of tags and where those start.

    Stops early at the end of `words` or after an unknown type.
    """
    result = np.empty((min(count, words.shape[0]), 3), np.int64)
    cdef int64_t[:, ::1] records = result
    cdef Py_ssize_t at = 0, found = 0, length, k
    cdef int kind, run, tags
    while found < records.shape[0] and at + 3 <= words.shape[0]:
        kind, run, tags = words[at], words[at + 1], words[at + 2]
        at += 3
        if not (0 < kind < nodes_by_type.shape[0] and nodes_by_type[kind] and tags >= 0):
            records[found, 0], records[found, 1], records[found, 2] = kind, 0, at
            return result[: found + 1]
        length = <Py_ssize_t>1 + tags + nodes_by_type[kind]
        for k in range(min(run, records.shape[0] - found, (words.shape[0] - at) // length)):
            records[found, 0], records[found, 1], records[found, 2] = kind, tags, at + 1
            found += 1
            at += length
    return result[:found]


def xdmf_records(const int64_t[::1] words, const int[::1] nodes_by_type):
    """Walk a mixed topology of XDMF: for each cell its type, its number of nodes and where those start.

    The types 1 to 3 carry their number. It is -1 in a last record for an unknown type or a cell that is cut short.
    """
    result = np.empty((words.shape[0] // 3 + 1, 3), np.int64)
    cdef int64_t[:, ::1] records = result
    cdef Py_ssize_t at = 0, found = 0
    cdef int64_t kind, size
    while at < words.shape[0]:
        kind, size = words[at], 0
        at += 1
        if 0 < kind < 4 and at < words.shape[0]:
            size = words[at]
            at += 1
        elif 0 < kind < nodes_by_type.shape[0]:
            size = nodes_by_type[kind]
        if not 0 < size <= words.shape[0] - at:
            size = -1
        records[found, 0], records[found, 1], records[found, 2] = kind, size, at
        found += 1
        if size < 0:
            break
        at += size
    return result[:found]


def hex_numbers(const unsigned char[::1] data, Py_ssize_t start, Py_ssize_t end):
    """The hexadecimal numbers in a range of text, and the offset of a bad letter or -1."""
    result = np.empty((end - start) // 2 + 1, np.int64)
    cdef int64_t[::1] values = result
    cdef Py_ssize_t at, count = 0
    cdef int64_t value = 0
    cdef int digits = 0
    cdef unsigned char letter
    for at in range(start, end):
        letter = data[at]
        if letter <= b" ":
            count += digits > 0
            value, digits = 0, 0
        elif digits < 15 and (b"0" <= letter <= b"9" or b"a" <= letter | 32 <= b"f"):
            value = 16 * value + (letter & 15) + 9 * (letter >> 6)
            values[count] = value
            digits += 1
        else:
            return result[:0], at
    return result[: count + (digits > 0)], -1


def record_starts(const int64_t[::1] words, const int64_t[::1] lengths):
    """Walk records that are as long as `lengths` says of their first word: where each starts, and where the last ends.

    Stops early at a record that is cut short, or whose length is not given or is below 1.
    """
    result = np.empty(words.shape[0] + 1, np.int64)
    cdef int64_t[::1] starts = result
    cdef Py_ssize_t at = 0, found = 0
    while at < words.shape[0] and 0 <= words[at] < lengths.shape[0] and 0 < lengths[words[at]] <= words.shape[0] - at:
        starts[found] = at
        found += 1
        at += lengths[words[at]]
    starts[found] = at
    return result[: found + 1]
