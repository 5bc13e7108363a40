/* The stack lies lowest, so that an overflow leaves the RAM and faults. */
ENTRY(start)
SECTIONS {
    stack_bottom = 0x40000000;
    . = stack_bottom + 1M;
    stack_top = .;
    .text : { *(.start) *(.text*) *(.rodata*) }
    .data : { *(.data*) }
    .bss : { bss_first = .; *(.bss*) *(COMMON) bss_stop = .; }
    free_first = ALIGN(16);
    free_stop = stack_bottom + 16M;
}
