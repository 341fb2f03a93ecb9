import { randomBytes } from 'node:crypto';

/*
 * A guest that has been paused or cloned needs the time and a new random seed. Both take system calls that BusyBox
 * cannot make: `date` sets only whole seconds, and Linux goes on with its old key for up to a minute unless an ioctl
 * tells it to reseed. Kiln needs no compiler, so this file assembles the few instructions that make those calls.
 */

const SYS_READ = 0;
const SYS_IOCTL = 16;
const SYS_EXIT = 60;
const SYS_CLOCK_SETTIME = 227;
const RNDADDENTROPY = 0x40085203;
const RNDRESEEDCRNG = 0x5207;
const STDIN = 0;
const CLOCK_REALTIME = 0;
const URANDOM_FD = 3;

const SEED_SIZE = 32;
/** The input is a `struct timespec`, and then a `struct rand_pool_info`: a count of bits, one of bytes, and the seed. */
const TIMESPEC_SIZE = 16;
const INPUT_SIZE = TIMESPEC_SIZE + 8 + SEED_SIZE;

const toLittleEndian = (value: number, size: number): number[] =>
  Array.from({ length: size }, (_, index) => Math.floor(value / 256 ** index) % 256);

/** The x86-64 instructions that the program uses. A system call takes its arguments in rdi, rsi and rdx. */
const x86 = {
  movEdi: (value: number) => [0xbf, ...toLittleEndian(value, 4)],
  movEsi: (value: number) => [0xbe, ...toLittleEndian(value, 4)],
  movEdx: (value: number) => [0xba, ...toLittleEndian(value, 4)],
  subRsp: (bytes: number) => [0x48, 0x83, 0xec, bytes],
  pointRsiAtStack: [0x48, 0x89, 0xe6],
  pointRdxAtStack: (offset: number) => [0x48, 0x8d, 0x54, 0x24, offset],
  syscall: (number: number) => [0xb8, ...toLittleEndian(number, 4), 0x0f, 0x05],
  orResultIntoEbx: [0x09, 0xc3],
  movEdiFromEbx: [0x89, 0xdf],
};

/** The program's exit code is 0 only if its last three calls return 0. Linux starts it with 0 in ebx. */
const INSTRUCTIONS = [
  [x86.subRsp(INPUT_SIZE), x86.movEdi(STDIN), x86.pointRsiAtStack, x86.movEdx(INPUT_SIZE), x86.syscall(SYS_READ)],
  [x86.movEdi(CLOCK_REALTIME), x86.pointRsiAtStack, x86.syscall(SYS_CLOCK_SETTIME), x86.orResultIntoEbx],
  [x86.movEdi(URANDOM_FD), x86.movEsi(RNDADDENTROPY), x86.pointRdxAtStack(TIMESPEC_SIZE), x86.syscall(SYS_IOCTL)],
  [x86.orResultIntoEbx, x86.movEsi(RNDRESEEDCRNG), x86.syscall(SYS_IOCTL), x86.orResultIntoEbx],
  [x86.movEdiFromEbx, x86.syscall(SYS_EXIT)],
].flat(2);

const LOAD_ADDRESS = 0x400000;
const ELF_HEADER_SIZE = 64;
const PROGRAM_HEADER_SIZE = 56;

/** Returns a static ELF executable. It takes `encodeWakeInput` on stdin, and /dev/urandom as file descriptor 3. */
export function assembleWakeProgram(): Buffer {
  const codeOffset = ELF_HEADER_SIZE + PROGRAM_HEADER_SIZE;
  const fileSize = codeOffset + INSTRUCTIONS.length;
  const elfHeader = {
    // The magic number is followed by: 64 bits, little-endian, version 1.
    e_ident: [...Buffer.from('\x7fELF'), 2, 1, 1, ...toLittleEndian(0, 9)],
    e_type: toLittleEndian(2, 2), // An executable.
    e_machine: toLittleEndian(62, 2), // x86-64.
    e_version: toLittleEndian(1, 4),
    e_entry: toLittleEndian(LOAD_ADDRESS + codeOffset, 8),
    e_phoff: toLittleEndian(ELF_HEADER_SIZE, 8),
    e_shoff: toLittleEndian(0, 8),
    e_flags: toLittleEndian(0, 4),
    e_ehsize: toLittleEndian(ELF_HEADER_SIZE, 2),
    e_phentsize: toLittleEndian(PROGRAM_HEADER_SIZE, 2),
    e_phnum: toLittleEndian(1, 2),
    sections: toLittleEndian(0, 6),
  };
  const programHeader = {
    p_type: toLittleEndian(1, 4), // A segment to load.
    p_flags: toLittleEndian(5, 4), // Readable and executable.
    p_offset: toLittleEndian(0, 8),
    p_vaddr: toLittleEndian(LOAD_ADDRESS, 8),
    p_paddr: toLittleEndian(LOAD_ADDRESS, 8),
    p_filesz: toLittleEndian(fileSize, 8),
    p_memsz: toLittleEndian(fileSize, 8),
    p_align: toLittleEndian(4096, 8),
  };
  return Buffer.from([...Object.values(elfHeader), ...Object.values(programHeader), INSTRUCTIONS].flat());
}

/** Encodes the present time and a new seed. */
export function encodeWakeInput(): Buffer {
  const now = Date.now();
  const time = [...toLittleEndian(Math.floor(now / 1000), 8), ...toLittleEndian((now % 1000) * 1_000_000, 8)];
  const sizes = [...toLittleEndian(8 * SEED_SIZE, 4), ...toLittleEndian(SEED_SIZE, 4)];
  return Buffer.of(...time, ...sizes, ...randomBytes(SEED_SIZE));
}
