# What compiled code calls and no C library supplies. build.rs gives them their standard names.
# Short lengths are done with overlapping moves. Long ones jump to the variant chosen at boot.

.section .text.mem, "ax"

# Copies the first and the last 16 * \count bytes. All loads come first, so the two may overlap.
.macro copy_ends count
    .irp i, 0, 1, 2, 3
        .if \i < \count
            movups xmm\i, [rsi + 16 * \i]
            movups xmm1\i, [rsi + rdx - 16 - 16 * \i]
        .endif
    .endr
    .irp i, 0, 1, 2, 3
        .if \i < \count
            movups [rdi + 16 * \i], xmm\i
            movups [rdi + rdx - 16 - 16 * \i], xmm1\i
        .endif
    .endr
    ret
.endm

.global cairn_memmove, cairn_memset, cairn_memcmp, cairn_strlen
.balign 64
cairn_memmove:
    mov rax, rdi
    cmp rdx, 32
    ja .Lover_32
    cmp edx, 16
    jb .Lunder_16
    copy_ends 1
.Lunder_16:
    cmp edx, 8
    jb .Lunder_8
    mov rcx, [rsi]
    mov rsi, [rsi + rdx - 8]
    mov [rdi], rcx
    mov [rdi + rdx - 8], rsi
    ret
.Lunder_8:
    cmp edx, 4
    jb .Lunder_4
    mov ecx, [rsi]
    mov esi, [rsi + rdx - 4]
    mov [rdi], ecx
    mov [rdi + rdx - 4], esi
    ret
.Lunder_4:
    test edx, edx
    jz .Lreturn
    mov ecx, edx
    shr ecx, 1
    movzx r8d, byte ptr [rsi]
    movzx r9d, byte ptr [rsi + rcx]
    movzx esi, byte ptr [rsi + rdx - 1]
    mov [rdi], r8b
    mov [rdi + rcx], r9b
    mov [rdi + rdx - 1], sil
.Lreturn:
    ret
.Lover_32:
    cmp rdx, 64
    ja .Lover_64
    copy_ends 2
.Lover_64:
    cmp rdx, 128
    ja .Lover_128
    copy_ends 4
.Lover_128:
    mov rcx, rdi
    sub rcx, rsi
    cmp rcx, rdx
    jb .Lbackward
    neg rcx
    cmp rcx, rdx
    jb copy_sse2
    cmp rdx, {long_bytes}
    jb copy_sse2
    jmp [rip + {copy}]

.Lbackward:
    .irp i, 0, 1, 2, 3
        movups xmm1\i, [rsi + 16 * \i]
    .endr
.Lbackward_loop:
    .irp i, 0, 1, 2, 3
        movups xmm\i, [rsi + rdx - 16 - 16 * \i]
    .endr
    .irp i, 0, 1, 2, 3
        movups [rdi + rdx - 16 - 16 * \i], xmm\i
    .endr
    sub rdx, 64
    cmp rdx, 64
    ja .Lbackward_loop
    .irp i, 0, 1, 2, 3
        movups [rdi + 16 * \i], xmm1\i
    .endr
    ret

# The variants take over 128 bytes, and leave rax alone. This one also moves overlapping bytes down.
.global copy_sse2, copy_avx, copy_words, copy_movsb, copy_movsq
copy_sse2:
    lea rcx, [rdi + rdx - 64]
    .irp i, 0, 1, 2, 3
        movups xmm1\i, [rsi + rdx - 64 + 16 * \i]
    .endr
.Lsse2_loop:
    .irp i, 0, 1, 2, 3
        movups xmm\i, [rsi + 16 * \i]
    .endr
    .irp i, 0, 1, 2, 3
        movups [rdi + 16 * \i], xmm\i
    .endr
    add rsi, 64
    add rdi, 64
    cmp rdi, rcx
    jb .Lsse2_loop
    .irp i, 0, 1, 2, 3
        movups [rcx + 16 * \i], xmm1\i
    .endr
    ret

# Runs `\step offset` over the length in rounds of 128 bytes. The last round may overlap the one before.
.macro rounds step, width
    sub rdx, 128
.Lround\@:
    .set .Loffset, 0
    .rept 128 / \width
        \step .Loffset
        .set .Loffset, .Loffset + \width
    .endr
    add rsi, 128
    add rdi, 128
    sub rdx, 128
    jge .Lround\@
    cmp rdx, -128
    je .Ldone\@
    add rsi, rdx
    add rdi, rdx
    xor edx, edx
    jmp .Lround\@
.Ldone\@:
.endm

.macro copy_32 at
    vmovups ymm0, [rsi + \at]
    vmovups [rdi + \at], ymm0
.endm
copy_avx:
    rounds copy_32, 32
    vzeroupper
    ret

.macro copy_8 at
    mov rcx, [rsi + \at]
    mov [rdi + \at], rcx
.endm
copy_words:
    rounds copy_8, 8
    ret

copy_movsb:
    mov rcx, rdx
    rep movsb
    ret

copy_movsq:
    mov rcx, [rsi + rdx - 8]
    mov [rdi + rdx - 8], rcx
    mov rcx, rdx
    shr rcx, 3
    rep movsq
    ret

cairn_memset:
    mov rax, rdi
    movzx esi, sil
    mov rcx, 0x0101010101010101
    imul rsi, rcx
    cmp rdx, {long_bytes}
    jb .Lfill_short
    jmp [rip + {fill}]
.Lfill_short:
    cmp edx, 16
    jb .Lfill_bytes
    lea rcx, [rdi + rdx - 16]
.Lfill_loop:
    mov [rdi], rsi
    mov [rdi + 8], rsi
    add rdi, 16
    cmp rdi, rcx
    jb .Lfill_loop
    mov [rcx], rsi
    mov [rcx + 8], rsi
    ret
.Lfill_bytes:
    sub edx, 1
    jb .Lreturn
    mov [rdi + rdx], sil
    jmp .Lfill_bytes

# These take the byte repeated through rsi.
.global fill_words, fill_avx, fill_stosb
.macro fill_8 at
    mov [rdi + \at], rcx
.endm
fill_words:
    mov rcx, rsi
    rounds fill_8, 8
    ret

.macro fill_32 at
    vmovups [rdi + \at], ymm0
.endm
fill_avx:
    vmovq xmm0, rsi
    vpunpcklqdq xmm0, xmm0, xmm0
    vinsertf128 ymm0, ymm0, xmm0, 1
    rounds fill_32, 32
    vzeroupper
    ret

fill_stosb:
    xchg rax, rsi
    mov rcx, rdx
    rep stosb
    mov rax, rsi
    ret

cairn_memcmp:
    xor ecx, ecx
.Lcompare_words:
    lea r8, [rcx + 8]
    cmp r8, rdx
    ja .Lcompare_bytes
    mov rax, [rdi + rcx]
    cmp rax, [rsi + rcx]
    jne .Lcompare_bytes
    mov rcx, r8
    jmp .Lcompare_words
.Lcompare_bytes:
    xor eax, eax
    cmp rcx, rdx
    jae .Lreturn
    movzx eax, byte ptr [rdi + rcx]
    movzx r8d, byte ptr [rsi + rcx]
    inc rcx
    sub eax, r8d
    jz .Lcompare_bytes
    ret

cairn_strlen:
    mov rax, -1
.Lnext_character:
    inc rax
    cmp byte ptr [rdi + rax], 0
    jne .Lnext_character
    ret
.text
