"""What the processor can do."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #include <cpuid.h>
    static int lrss_has_avx2(void) {
        unsigned a, b, c, d, needed = bit_OSXSAVE | bit_AVX | bit_FMA;
        if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
        __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
        if ((a & 6) != 6) return 0;  /* the system does not save the wide registers */
        return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
    }
    #else
    static int lrss_has_avx2(void) { return 0; }
    #endif
    """
    bint lrss_has_avx2()


def has_avx2():
    """Whether AVX2 and FMA instructions may be run."""
    return lrss_has_avx2()
