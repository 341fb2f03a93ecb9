import { closeSync, openSync, readFileSync } from 'node:fs';
import { errorMessage } from '../../../lib/errors.ts';
import type { VmAccelerator } from '../../run-settings.ts';
import { computeCpuFingerprint } from '../machines/cpu-fingerprint.ts';

/** How QEMU runs a guest's instructions: on the host's CPU through KVM, or by emulating one. */
export interface Processor {
  readonly isEmulated: boolean;
  /** A snapshot is resumed only on a processor with the same id. */
  readonly id: string;
  readonly qemuArguments: readonly string[];
  readonly kernelArguments: readonly string[];
  /** The host's devices that QEMU needs for it. */
  readonly devices: readonly string[];
}

const KVM_DEVICE = '/dev/kvm';

/** Says why KVM cannot be used, if it cannot. Some hosts have the device without a CPU that supports it. */
export function findKvmProblem(): string | undefined {
  if (!/^flags\s*:.*\b(vmx|svm)\b/m.test(readFileSync('/proc/cpuinfo', 'utf8')))
    return 'the CPU has neither the vmx nor the svm flag';
  try {
    closeSync(openSync(KVM_DEVICE, 'r+'));
    return undefined;
  } catch (error) {
    return `${KVM_DEVICE} cannot be opened: ${errorMessage(error)}`;
  }
}

/** Throws if `accelerator` asks for KVM and there is none. */
export function chooseProcessor(accelerator: VmAccelerator): Processor {
  if (accelerator === 'emulation') return describeEmulation();
  const problem = findKvmProblem();
  if (problem && accelerator === 'kvm') throw new Error(`KVM is not available, since ${problem}`);
  if (problem) return describeEmulation();
  return {
    isEmulated: false,
    id: computeCpuFingerprint(),
    qemuArguments: ['-accel', 'kvm', '-cpu', 'host'],
    kernelArguments: [],
    devices: [KVM_DEVICE],
  };
}

/**
 * An emulated guest keeps time by the host's time stamp counter. Its kernel is told the counter's rate, because
 * measuring that fails on a busy host, and a microvm then hangs. Linux on x86 shows twice the rate in MHz as BogoMIPS.
 */
function describeEmulation(): Processor {
  const [, bogoMips] = /^bogomips\s*:\s*([\d.]+)/m.exec(readFileSync('/proc/cpuinfo', 'utf8')) ?? [];
  if (!bogoMips) throw new Error("/proc/cpuinfo does not show the CPU's BogoMIPS, which an emulated clock needs");
  const counterKhz = Math.round(Number(bogoMips) * 500);
  return {
    isEmulated: true,
    id: `emulated at ${Math.round(counterKhz / 10_000) * 10} MHz`,
    // Nehalem is x86-64-v2, the least that current distributions run on. Later vector instructions emulate slowly.
    qemuArguments: ['-accel', 'tcg', '-cpu', 'Nehalem'],
    // QEMU would translate each new process's code again if its addresses were random, which takes three times as long.
    kernelArguments: [`tsc_early_khz=${counterKhz}`, 'tsc=reliable', 'no_timer_check', 'mitigations=off', 'norandmaps'],
    devices: [],
  };
}
