/* Traps stay off, as nothing needs them with flat register windows. Any fault therefore halts. */
    .section .start, "ax"
    .global start
start:
    set 0x10C0, %g1 /* the FPU on, and supervisor mode */
    wr %g1, %psr
    wr %g0, %wim
    nop; nop; nop
    set stack_top - 96, %sp
    call platform_main
    nop

    .section .note.GNU-stack, "", @progbits
