/* The little that the kernels need of a system. With it they can be built without any C library. */

#include <cpuid.h>

#include "vectors.h"

EXPORTED int cpu_has_avx512_vnni(void) {
    unsigned a, b, c, d, saved_registers, unused;
    const unsigned wanted = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL, all_vector_registers = 0xe6;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || (b & wanted) != wanted || !(c & bit_AVX512VNNI)) return 0;
    __asm__("xgetbv" : "=a"(saved_registers), "=d"(unused) : "c"(0));
    return (saved_registers & all_vector_registers) == all_vector_registers;
}

#if !__STDC_HOSTED__
void *memcpy(void *to, const void *from, size_t count) {
    void *start = to;
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(count) : : "memory");
    return start;
}

void *memset(void *to, int value, size_t count) {
    void *start = to;
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(value) : "memory");
    return start;
}

#ifdef _WIN32
int _fltused;

int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }

/* Windows grows a stack a page at a time, so a function whose frame has many bytes (rax) first touches their pages. */
__asm__(".globl ___chkstk_ms\n___chkstk_ms:\n"
        "push %rcx\npush %rax\nlea 24(%rsp), %rcx\n"
        "1: sub $4096, %rcx\ntest %rax, (%rcx)\nsub $4096, %rax\njg 1b\n"
        "pop %rax\npop %rcx\nret\n");
#endif
#endif
