import { constants } from 'node:os';

/*
 * The seccomp filter of actions and of CI runs. It is a deny list, because compilers, test suites and debuggers between
 * them use nearly every ordinary system call. docs/workers.md gives the reason for each decision.
 */

/** A system call's number in each ABI, from the kernel's `asm/unistd.h`. It is undefined where the ABI lacks the call. */
type SyscallNumbers = readonly [
  x64: number,
  ia32: number | undefined,
  arm64: number | undefined,
  arm: number | undefined,
];

interface DenyRule {
  readonly numbers: SyscallNumbers;
  /** The default is EPERM. ENOSYS makes a library fall back, as it would on an older kernel. */
  readonly errno?: 'ENOSYS' | 'EAFNOSUPPORT';
  /** If this is set, the call is denied only when the low 32 bits of that argument have one of the values. */
  readonly when?: { readonly argument: number; readonly isOneOf: readonly number[] };
}

const AF_ALG = 38;
const AF_VSOCK = 40;
const TIOCSTI = 0x5412;
const TIOCLINUX = 0x541c;

/** The denied calls by name, which is how an OCI runtime's profile refers to them. */
export const DENIED_SYSCALLS: Readonly<Record<string, DenyRule>> = {
  // No namespace hides the session keyring or the kernel's log.
  add_key: { numbers: [248, 286, 217, 309], errno: 'ENOSYS' },
  request_key: { numbers: [249, 287, 218, 310], errno: 'ENOSYS' },
  keyctl: { numbers: [250, 288, 219, 311], errno: 'ENOSYS' },
  syslog: { numbers: [103, 103, 116, 103] },
  // A vsock reaches the hypervisor from any network namespace, and AF_ALG exposes the kernel's ciphers.
  socket: { numbers: [41, 359, 198, 281], errno: 'EAFNOSUPPORT', when: { argument: 0, isOneOf: [AF_ALG, AF_VSOCK] } },
  // These requests type into a terminal.
  ioctl: { numbers: [16, 54, 29, 54], when: { argument: 1, isOneOf: [TIOCSTI, TIOCLINUX] } },
  // These interfaces are common steps in kernel exploits, and what io_uring does also bypasses the filter.
  bpf: { numbers: [321, 357, 280, 386] },
  perf_event_open: { numbers: [298, 336, 241, 364] },
  userfaultfd: { numbers: [323, 374, 282, 388] },
  io_uring_setup: { numbers: [425, 425, 425, 425], errno: 'ENOSYS' },
  // These calls administer the machine. They need a capability too, so the filter is a second barrier.
  acct: { numbers: [163, 51, 89, 51] },
  delete_module: { numbers: [176, 129, 106, 129] },
  finit_module: { numbers: [313, 350, 273, 379] },
  init_module: { numbers: [175, 128, 105, 128] },
  ioperm: { numbers: [173, 101, undefined, undefined] },
  iopl: { numbers: [172, 110, undefined, undefined] },
  kexec_file_load: { numbers: [320, undefined, 294, 401] },
  kexec_load: { numbers: [246, 283, 104, 347] },
  open_by_handle_at: { numbers: [304, 342, 265, 371] },
  quotactl: { numbers: [179, 131, 60, 131] },
  quotactl_fd: { numbers: [443, 443, 443, 443] },
  reboot: { numbers: [169, 88, 142, 88] },
  swapoff: { numbers: [168, 115, 225, 115] },
  swapon: { numbers: [167, 87, 224, 87] },
};

interface Abi {
  /** The ABI's `AUDIT_ARCH_` value, from `linux/audit.h`. */
  readonly id: number;
  /** The ABI's index in `SyscallNumbers`. */
  readonly column: 0 | 1 | 2 | 3;
}

/** The ABIs that a process can use on each kind of machine: the native one, and its 32-bit predecessor. */
const ABIS: Partial<Record<NodeJS.Architecture, readonly Abi[]>> = {
  x64: [
    { id: 0xc000003e, column: 0 },
    { id: 0x40000003, column: 1 },
  ],
  arm64: [
    { id: 0xc00000b7, column: 2 },
    { id: 0x40000028, column: 3 },
  ],
};

/** libseccomp's names for the ABIs of each kind of machine. It kills a process that uses an ABI which is not listed. */
const OCI_ARCHITECTURES: Partial<Record<NodeJS.Architecture, readonly string[]>> = {
  x64: ['SCMP_ARCH_X86_64', 'SCMP_ARCH_X86', 'SCMP_ARCH_X32'],
  arm64: ['SCMP_ARCH_AARCH64', 'SCMP_ARCH_ARM'],
};
const LOW_32_BITS = 0xffffffff;

/** The x32 ABI has x86-64's `AUDIT_ARCH_` value, and numbers its calls from here. No other ABI has calls so high. */
const X32_SYSCALL_BIT = 0x40000000;

/** A classic BPF instruction. A jump skips `ifTrue` or `ifFalse` instructions. */
type Instruction = readonly [opcode: number, ifTrue: number, ifFalse: number, operand: number];

const LOAD_WORD = 0x20;
const JUMP_IF_EQUAL = 0x15;
const JUMP_IF_AT_LEAST = 0x35;
const RETURN = 0x06;
const SECCOMP_RET_ALLOW = 0x7fff0000;
const SECCOMP_RET_ERRNO = 0x00050000;
/** The offsets of the fields of `struct seccomp_data`. */
const NUMBER_OFFSET = 0;
const ABI_OFFSET = 4;
const ARGUMENTS_OFFSET = 16;

const ALLOW: Instruction = [RETURN, 0, 0, SECCOMP_RET_ALLOW];

/** Compiles the filter to an array of `struct sock_filter`. `allowed` names calls to leave out of the deny list. */
export function buildSeccompFilter(allowed: readonly string[] = [], arch = process.arch): Buffer {
  const abis = ABIS[arch];
  if (!abis) throw new Error(`there is no seccomp filter for ${arch}; use an x64 or arm64 machine`);
  const rules = listDenyRules(allowed).map(([, rule]) => rule);
  const program = [load(ABI_OFFSET), ...abis.flatMap((abi) => compileAbi(abi, rules)), deny('ENOSYS')];
  const filter = Buffer.alloc(8 * program.length);
  program.forEach(([opcode, ifTrue, ifFalse, operand], index) => {
    filter.writeUInt16LE(opcode, 8 * index);
    filter.writeUInt8(ifTrue, 8 * index + 2);
    filter.writeUInt8(ifFalse, 8 * index + 3);
    filter.writeUInt32LE(operand, 8 * index + 4);
  });
  return filter;
}

/**
 * Returns the same filter as the `linux.seccomp` of an OCI runtime spec, which the runtime compiles with libseccomp.
 * That library denies all of a 32-bit x86 program's `socketcall(SYS_SOCKET)`, whose address family no filter can see.
 */
export function buildOciSeccompProfile(allowed: readonly string[] = []): object {
  const syscalls = listDenyRules(allowed).flatMap(([name, { errno, when }]) => {
    const denial = { names: [name], action: 'SCMP_ACT_ERRNO', errnoRet: constants.errno[errno ?? 'EPERM'] };
    if (!when) return [denial];
    return when.isOneOf.map((value) => ({
      ...denial,
      args: [{ index: when.argument, op: 'SCMP_CMP_MASKED_EQ', value: LOW_32_BITS, valueTwo: value }],
    }));
  });
  return { defaultAction: 'SCMP_ACT_ALLOW', architectures: OCI_ARCHITECTURES[process.arch] ?? [], syscalls };
}

/** Validates the name of a call that an operator wants to allow. */
export function parseDeniedSyscall(name: string): string {
  if (Object.hasOwn(DENIED_SYSCALLS, name)) return name;
  throw new Error(`the sandbox does not deny that call; choose from ${Object.keys(DENIED_SYSCALLS).join(', ')}`);
}

function listDenyRules(allowed: readonly string[]): [name: string, rule: DenyRule][] {
  return Object.entries(DENIED_SYSCALLS).filter(([name]) => !allowed.includes(name));
}

function compileAbi({ id, column }: Abi, rules: readonly DenyRule[]): Instruction[] {
  return branch(JUMP_IF_EQUAL, id, [
    load(NUMBER_OFFSET),
    ...branch(JUMP_IF_AT_LEAST, X32_SYSCALL_BIT, [deny('ENOSYS')]),
    ...rules.flatMap((rule) => {
      const number = rule.numbers[column];
      return number === undefined ? [] : branch(JUMP_IF_EQUAL, number, compileVerdict(rule));
    }),
    ALLOW,
  ]);
}

function compileVerdict({ errno, when }: DenyRule): Instruction[] {
  const denial = [deny(errno ?? 'EPERM')];
  if (!when) return denial;
  return [
    load(ARGUMENTS_OFFSET + 8 * when.argument),
    ...when.isOneOf.flatMap((value) => branch(JUMP_IF_EQUAL, value, denial)),
    ALLOW,
  ];
}

/** Runs `body`, which must return, if the loaded word passes the comparison with `value`, and otherwise skips it. */
function branch(comparison: number, value: number, body: readonly Instruction[]): Instruction[] {
  return [[comparison, 0, body.length, value], ...body];
}

function load(offset: number): Instruction {
  return [LOAD_WORD, 0, 0, offset];
}

function deny(errno: keyof typeof constants.errno): Instruction {
  return [RETURN, 0, 0, SECCOMP_RET_ERRNO | constants.errno[errno]];
}
