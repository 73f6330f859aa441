cdef extern from "parsolve/core/branchless.h" nogil:
    void PREFETCH(const void* address)
    void prefetch_row(const int* a, const float* b, const float* c)
    float larger(float a, float b)
    float smaller(float a, float b)
    int pick(bint test, int yes, int no)
    float pick_float(bint test, float yes, float no)
    int bits_of(float value)
    float float_of(int bits)
