# Both boot protocols start in 32-bit protected mode with paging off and the boot information in ebx.
# This maps the first 4 GiB one to one, enters long mode, turns on SSE and calls
# `kernel_main(magic, information)`.

.section .multiboot2, "a"
.balign 8
.Lheader:
    .long 0xe85250d6, 0, .Lheader_end - .Lheader
    .long 0x100000000 - 0xe85250d6 - (.Lheader_end - .Lheader)
    .short 4, 1                         # Optional: text mode will do,
    .long 12, 2
    .balign 8
    .short 5, 1                         # and so will a framebuffer of any size.
    .long 20, 0, 0, 32
    .balign 8
    .short 0, 0
    .long 8
.Lheader_end:

.section .note.pvh, "a", @note
.balign 4
    .long 4, 8, 18                      # XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .quad .Lpvh_entry

.section .text.entry, "ax"
.code32
.Lpvh_entry:
    movl (%ebx), %eax                   # The start information begins with its magic number.
.global multiboot2_entry
multiboot2_entry:
    cli
    cld
    movl $__stack_top, %esp
    movl %eax, %ebp
    movl %ebx, %esi

    movl $0x80000001, %eax
    cpuid
    btl $29, %edx
    jnc .Lno_long_mode

    movl $__bss_start, %edi
    movl $__bss_end, %ecx
    subl %edi, %ecx
    shrl $2, %ecx
    xorl %eax, %eax
    rep stosl

    movl $.Lpdpt + 3, .Lpml4            # Present and writable.
    movl $.Ldirectories + 3, %eax
1:  movl %eax, .Lpdpt(, %ecx, 8)
    addl $4096, %eax
    incl %ecx
    cmpl $4, %ecx
    jb 1b
    xorl %ecx, %ecx
    movl $0x83, %eax                    # Present, writable and 2 MiB.
1:  movl %eax, .Ldirectories(, %ecx, 8)
    addl $0x200000, %eax
    incl %ecx
    cmpl $2048, %ecx
    jb 1b

    movl $.Lpml4, %eax
    movl %eax, %cr3
    movl $0x620, %eax                   # PAE, OSFXSR, OSXMMEXCPT
    movl %eax, %cr4
    movl $0xc0000080, %ecx              # EFER.LME
    rdmsr
    btsl $8, %eax
    wrmsr
    movl $0x80010033, %eax              # PG, WP, NE, ET, MP, PE; caches on
    movl %eax, %cr0
    lgdt .Lgdt_pointer
    ljmp $8, $.Llong_mode

.Lno_long_mode:
    movl $.Lneeds_64_bits, %esi
    movl $0xb8000, %edi
    movb $0x4f, %ah
1:  lodsb
    stosw
    testb %al, %al
    jnz 1b
1:  hlt
    jmp 1b

.code64
.Llong_mode:
    xorl %eax, %eax
    movl %eax, %ds
    movl %eax, %es
    movl %eax, %ss
    movl $__stack_top, %esp
    fninit
    movl %ebp, %edi
    movl %esi, %esi
    call kernel_main
    ud2

.section .rodata.entry, "a"
.balign 8
.Lgdt:
    .quad 0, 0x00af9b000000ffff
.Lgdt_pointer:
    .short 15
    .long .Lgdt
.Lneeds_64_bits:
    .asciz "Cairn needs a 64-bit processor."

.section .bss.entry, "aw", @nobits
.balign 4096
.Lpml4: .skip 4096
.Lpdpt: .skip 4096
.Ldirectories: .skip 4 * 4096
.text
