ENTRY(multiboot2_entry)

PHDRS {
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
    note PT_NOTE FLAGS(4);
}

SECTIONS {
    /* Where Linux loads, so firmware leaves it free. OVMF keeps parts of the first 16 MiB. */
    . = 16M;
    __image_start = .;
    .text : {
        KEEP(*(.multiboot2))
        *(.text.entry)
        *(.text .text.*)
    } :text

    . = ALIGN(4K);
    .note.pvh : { KEEP(*(.note.pvh)) } :rodata :note
    .rodata : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) } :rodata
    .got : { *(.got .got.*) } :rodata

    . = ALIGN(4K);
    __data_start = .;
    .data : { *(.data .data.*) } :data
    .bss : ALIGN(4K) {
        __bss_start = .;
        *(.bss .bss.* COMMON)
        . = ALIGN(4K);
        __bss_end = .;
        __stack_guard = .;
        . += 4K + 1M;
        __stack_top = .;
    } :data
    __image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table* .note.gnu.* .comment) }
}
