/* A LEON3 with GRLIB's APBUART and GPTIMER, at the addresses of QEMU's leon3_generic. */
#include <string.h>

#include "platform.h"

#define UART ((volatile uint32_t *)0x80000100)
#define TIMER ((volatile uint32_t *)0x80000300)
enum { UART_DATA, UART_STATUS, UART_CONTROL };
enum { DATA_READY = 1, TRANSMITTER_EMPTY = 4, RECEIVE_AND_TRANSMIT = 3 };
enum { SCALER_RELOAD = 1, COUNTER = 4, RELOAD, TIMER_CONTROL, ENABLE_RESTART_LOAD = 7 };
enum { PAINT = 0x5AFE57AC };

extern uint32_t stack_bottom[], stack_top[];
extern uint8_t bss_first[], bss_stop[], free_first[], free_stop[];

const char platform_name[] = "LEON3";
const uint32_t platform_timer_hz = 40000000;

uint8_t platform_receive(void) {
    while (!(UART[UART_STATUS] & DATA_READY)) continue;
    return (uint8_t)UART[UART_DATA];
}

void platform_send(uint8_t byte) {
    while (!(UART[UART_STATUS] & TRANSMITTER_EMPTY)) continue;
    UART[UART_DATA] = byte;
}

uint32_t platform_timer(void) { return ~TIMER[COUNTER]; }

void *platform_memory(uint32_t bytes) { return bytes <= (uint32_t)(free_stop - free_first) ? free_first : NULL; }

/* The stack was painted, and the deepest word that has lost its paint shows its use. */
uint32_t platform_stack_bytes(void) {
    const uint32_t *word = stack_bottom;
    while (*word == PAINT) word++;
    return 4 * (uint32_t)(stack_top - word);
}

void platform_main(void) {
    uint32_t *in_use;
    __asm__("mov %%sp, %0" : "=r"(in_use));
    for (volatile uint32_t *word = stack_bottom; word < in_use; word++) *word = PAINT;
    memset(bss_first, 0, (size_t)(bss_stop - bss_first));
    UART[UART_CONTROL] = RECEIVE_AND_TRANSMIT;
    TIMER[SCALER_RELOAD] = 0;
    TIMER[RELOAD] = ~0u;
    TIMER[TIMER_CONTROL] = ENABLE_RESTART_LOAD;
    processor_serve();
}
