/* What processor.c needs of the hardware. leon3/platform.c is one such platform. */
#ifndef GRBNET_PLATFORM_H
#define GRBNET_PLATFORM_H

#include <stdint.h>

extern const char platform_name[];
extern const uint32_t platform_timer_hz;

uint8_t platform_receive(void); /* waits for a byte from the UART */
void platform_send(uint8_t byte);
uint32_t platform_timer(void);         /* counts up, and wraps round */
void *platform_memory(uint32_t bytes); /* always the same block, or NULL if it is too small */
uint32_t platform_stack_bytes(void);   /* the most that has been in use */

/* In processor.c. It never returns. */
void processor_serve(void);

#endif
