/* There is no C library for this target, so this is all of <string.h>. */
#ifndef GRBNET_STRING_H
#define GRBNET_STRING_H

#include <stddef.h>

void *memcpy(void *to, const void *from, size_t size);
void *memmove(void *to, const void *from, size_t size);
void *memset(void *to, int byte, size_t size);
int strcmp(const char *one, const char *other);

#endif
