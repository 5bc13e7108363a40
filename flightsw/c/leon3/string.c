#include <stdint.h>
#include <string.h>

typedef uint32_t __attribute__((may_alias)) word;

/* It goes by words where it can, as a C library's would, so that a trigger's count is fair. */
void *memcpy(void *to, const void *from, size_t size) {
    size_t at = 0;
    if (((uintptr_t)to | (uintptr_t)from) % sizeof(word) == 0) {
        for (; at < size / sizeof(word); at++) ((word *)to)[at] = ((const word *)from)[at];
    }
    for (at *= sizeof(word); at < size; at++) ((uint8_t *)to)[at] = ((const uint8_t *)from)[at];
    return to;
}

void *memmove(void *to, const void *from, size_t size) {
    if (to < from) return memcpy(to, from, size);
    while (size--) ((uint8_t *)to)[size] = ((const uint8_t *)from)[size];
    return to;
}

void *memset(void *to, int byte, size_t size) {
    while (size--) ((uint8_t *)to)[size] = (uint8_t)byte;
    return to;
}

int strcmp(const char *one, const char *other) {
    while (*one && *one == *other) one++, other++;
    return (uint8_t)*one - (uint8_t)*other;
}
