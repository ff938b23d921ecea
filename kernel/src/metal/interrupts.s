# One stub for each vector, at a fixed stride. Each passes its vector on in eax.

.section .text.interrupts, "ax"
.balign {stub_bytes}
.global interrupt_stubs
interrupt_stubs:
.set .Lvector, 0
.rept 256
    .balign {stub_bytes}
    .if .Lvector == {spurious}
        iretq
    .else
        push rax
        mov eax, .Lvector
        .if .Lvector < {exceptions}
            jmp .Lexception
        .elseif .Lvector < {first_counted}
            jmp .Lhandled
        .else
            jmp .Lcounted
        .endif
    .endif
    .set .Lvector, .Lvector + 1
.endr

.Lexception:
    cld
    mov edi, eax
    lea rsi, [rsp + 8]
    and rsp, -16
    call {exception}

.Lcounted:
    inc dword ptr [{counts} + 4 * rax]
    mov byte ptr [rip + {pending}], 1
    mov rax, [rip + {apic}]
    test rax, rax
    jz .Lx2apic
    mov dword ptr [rax + 0xb0], 0       # End of interrupt.
    pop rax
    iretq
.Lx2apic:
    push rcx
    push rdx
    mov ecx, 0x80b
    xor edx, edx
    wrmsr
    pop rdx
    pop rcx
    pop rax
    iretq

.Lhandled:
    inc dword ptr [{counts} + 4 * rax]
    mov byte ptr [rip + {pending}], 1
    .irp register, rcx, rdx, rsi, rdi, r8, r9, r10, r11
        push \register
    .endr
    sub rsp, 512                        # With the CPU's five words and our nine, 16-byte aligned.
    fxsave64 [rsp]
    cld
    mov edi, eax
    call {handle}
    fxrstor64 [rsp]
    add rsp, 512
    .irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop \register
    .endr
    iretq
.text
