/*
 * Builds a static Linux executable that makes a fixed list of system calls. It needs no loader, C library or shell, so
 * it runs in any root file system, and building it needs no compiler.
 *
 * The file has ELF headers, a loop of about fifteen instructions, the data that the calls point to, and a table of
 * calls. Each row of the table is five 64-bit words: a call's number and four arguments. The loop makes each call in turn,
 * whether or not the previous one failed, and overwrites its number with its result.
 */

type SyscallName = 'close_range' | 'execve' | 'exit_group' | 'fcntl' | 'prlimit64' | 'setpgid' | 'write';

/** An integer, or an address that one of the `add` methods returned. */
type Word = number | bigint;

interface Machine {
  /** The ELF header's `e_machine`. */
  readonly id: number;
  readonly syscalls: Readonly<Record<SyscallName, number>>;
  /** The loop's machine code, one instruction to an entry, in hexadecimal and in the byte order of the file. */
  readonly loop: readonly string[];
}

/** The file is mapped twice, so that no page is both writable and executable, which SELinux may forbid. */
const CODE_ADDRESS = 0x400000;
const DATA_ADDRESS = 0x10000000;
const LOOP_OFFSET = 0x100;
/** The data starts here, with a word that points to the table. */
const DATA_OFFSET = 0x200;
const WORD_SIZE = 8;
const ROW_WORDS = 5;
const ROW_SIZE = ROW_WORDS * WORD_SIZE;

/*
 * Only `execve` fails with ENOEXEC (8), as it does for a script with no `#!` line. The loop then does what `execvp`
 * does: it puts the script's path in `argv[0]`, and runs the shell that the word before `argv` points to.
 */
const MACHINES: Partial<Record<NodeJS.Architecture, Machine>> = {
  x64: {
    id: 62,
    syscalls: { close_range: 436, execve: 59, exit_group: 231, fcntl: 72, prlimit64: 302, setpgid: 109, write: 1 },
    loop: [
      '8b1c2500020010', // mov ebx, [0x10000200]
      '488b03', //   next: mov rax, [rbx]
      '488b7b08', //       mov rdi, [rbx + 8]
      '488b7310', //       mov rsi, [rbx + 16]
      '488b5318', //       mov rdx, [rbx + 24]
      '4c8b5320', //       mov r10, [rbx + 32]
      '0f05', //           syscall
      '488903', //         mov [rbx], rax
      '4883c328', //       add rbx, 40
      '83f8f8', //         cmp eax, -8
      '75df', //           jne next
      '48893e', //         mov [rsi], rdi
      '4883ee08', //       sub rsi, 8
      '488b3e', //         mov rdi, [rsi]
      'b83b000000', //     mov eax, 59
      '0f05', //           syscall
      'ebcc', //           jmp next
    ],
  },
  arm64: {
    id: 183,
    syscalls: { close_range: 436, execve: 221, exit_group: 94, fcntl: 25, prlimit64: 261, setpgid: 154, write: 64 },
    loop: [
      '1300a2d2', //       mov x19, #0x10000000
      '730241f9', //       ldr x19, [x19, #0x200]
      '681240a9', // next: ldp x8, x4, [x19]
      '610a41a9', //       ldp x1, x2, [x19, #16]
      '631240f9', //       ldr x3, [x19, #32]
      'e00304aa', //       mov x0, x4
      '010000d4', //       svc #0
      '608602f8', //       str x0, [x19], #40
      '1f2000b1', //       cmn x0, #8
      '21ffff54', //       b.ne next
      '240000f9', //       str x4, [x1]
      '208c5ff8', //       ldr x0, [x1, #-8]!
      'a81b80d2', //       mov x8, #221
      '010000d4', //       svc #0
      'f4ffff17', //       b next
    ],
  },
};

const PT_LOAD = 1;
const PT_GNU_STACK = 0x6474e551;
const READ_EXECUTE = 5;
const READ_WRITE = 6;
const ELF_HEADER_SIZE = 64;
const SEGMENT_HEADER_SIZE = 56;

/** Collects data and calls, and then lays them out as an executable. */
export class SyscallProgram {
  readonly #machine: Machine;
  readonly #data: Buffer[] = [];
  readonly #table: Word[] = [];
  /** The offset in the file at which the next data goes. */
  #end = DATA_OFFSET + WORD_SIZE;

  constructor(arch = process.arch) {
    const machine = MACHINES[arch];
    if (!machine) throw new Error(`cannot build an executable for ${arch}; use an x64 or arm64 machine`);
    this.#machine = machine;
  }

  /** Stores a C string, and returns its address. */
  addString(text: string): number {
    return this.#add(Buffer.from(`${text}\0`));
  }

  /** Stores an array of 64-bit words, and returns its address. */
  addWords(words: readonly Word[]): number {
    this.#align();
    return this.#add(encodeWords(words));
  }

  /** Stores an `argv` for `execve`, and returns its address. `shell` runs a script that has no `#!` line. */
  addArgv(words: readonly string[], shell: string): number {
    return this.addWords([...[shell, ...words].map((word) => this.addString(word)), 0]) + WORD_SIZE;
  }

  /** Appends a call, with up to four arguments. */
  call(name: SyscallName, ...[first = 0, second = 0, third = 0, fourth = 0]: Word[]): void {
    this.#table.push(this.#machine.syscalls[name], first, second, third, fourth);
  }

  /**
   * Returns the executable. If it outlives its calls, it writes their results to `reportFd`, for `parseCallResults`, and
   * exits with 127.
   */
  build(reportFd: number): Buffer {
    this.#align();
    const tableAddress = DATA_ADDRESS + this.#end;
    this.call('write', reportFd, tableAddress, this.#table.length * WORD_SIZE);
    this.call('exit_group', 127);
    this.addWords(this.#table);
    const head = Buffer.alloc(DATA_OFFSET);
    writeElfHeaders(head, this.#machine, this.#end);
    head.write(this.#machine.loop.join(''), LOOP_OFFSET, 'hex');
    return Buffer.concat([head, encodeWords([tableAddress]), ...this.#data]);
  }

  #add(data: Buffer): number {
    const address = DATA_ADDRESS + this.#end;
    this.#data.push(data);
    this.#end += data.length;
    return address;
  }

  #align(): void {
    this.#add(Buffer.alloc((WORD_SIZE - (this.#end % WORD_SIZE)) % WORD_SIZE));
  }
}

/** Returns the result of each call in a program's report. A call that failed has its negated `errno`. */
export function parseCallResults(report: Buffer): number[] {
  return Array.from({ length: Math.floor(report.length / ROW_SIZE) }, (_, row) => report.readInt32LE(row * ROW_SIZE));
}

function encodeWords(words: readonly Word[]): Buffer {
  return Buffer.from(BigUint64Array.from(words, BigInt).buffer);
}

/** Writes an `Elf64_Ehdr`, and an `Elf64_Phdr` for each segment. The fields that it leaves out are zero. */
function writeElfHeaders(head: Buffer, machine: Machine, fileSize: number): void {
  const segments = [
    { type: PT_LOAD, flags: READ_EXECUTE, address: CODE_ADDRESS, size: DATA_OFFSET },
    { type: PT_LOAD, flags: READ_WRITE, address: DATA_ADDRESS, size: fileSize },
    // Without this entry, an older kernel makes every readable page executable.
    { type: PT_GNU_STACK, flags: READ_WRITE, address: 0, size: 0 },
  ];
  head.write('\x7fELF\x02\x01\x01', 'latin1'); // e_ident: 64-bit, little-endian, version 1
  head.writeUInt16LE(2, 16); // e_type: ET_EXEC
  head.writeUInt16LE(machine.id, 18); // e_machine
  head.writeUInt32LE(1, 20); // e_version
  head.writeUInt32LE(CODE_ADDRESS + LOOP_OFFSET, 24); // e_entry
  head.writeUInt32LE(ELF_HEADER_SIZE, 32); // e_phoff
  head.writeUInt16LE(ELF_HEADER_SIZE, 52); // e_ehsize
  head.writeUInt16LE(SEGMENT_HEADER_SIZE, 54); // e_phentsize
  head.writeUInt16LE(segments.length, 56); // e_phnum
  segments.forEach(({ type, flags, address, size }, index) => {
    const header = head.subarray(ELF_HEADER_SIZE + index * SEGMENT_HEADER_SIZE);
    header.writeUInt32LE(type, 0); // p_type
    header.writeUInt32LE(flags, 4); // p_flags
    header.writeUInt32LE(address, 16); // p_vaddr
    header.writeUInt32LE(size, 32); // p_filesz
    header.writeUInt32LE(size, 40); // p_memsz
  });
}
