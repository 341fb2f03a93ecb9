import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { basename, join } from 'node:path';
import type { Duplex } from 'node:stream';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { MINUTE } from '../../../lib/units.ts';
import { type BlockDevice, serveNbd } from '../../snapshots/nbd.ts';
import { waitForHelper } from '../machines/helper-processes.ts';
import { cleanGuestText } from './guest-shell.ts';
import { LineChannel } from './line-channel.ts';
import { MACHINE_DIR, type VmNamespaces } from './namespaces.ts';
import { createQemuArguments, QEMU_DESCRIPTORS, QEMU_FILES, type VmHardware } from './qemu-arguments.ts';
import { QEMU_PROGRAM } from './requirements.ts';

export interface QemuLaunch {
  readonly hardware: VmHardware;
  /** The file for the guest's device state, in the machine's directory. */
  readonly devicesPath: string;
  /** The guest's saved memory, as the namespaces see it. With it, QEMU resumes from `devicesPath` instead of booting. */
  readonly memoryFile: string | undefined;
  /** The bubblewrap options that mount the host's system directories. */
  readonly systemMounts: readonly string[];
  readonly disk: BlockDevice;
  /** QEMU aborts this when it exits, and its requests reject once it has aborted. */
  readonly failure: AbortController;
}

const MONITOR_TIMEOUT_MS = 5 * MINUTE;
const KEPT_CONSOLE_LENGTH = 4000;
/** This is all that QEMU needs of /proc. */
const OVERCOMMIT_SETTING = '/proc/sys/vm/overcommit_memory';

/**
 * A QEMU process. QEMU does not promise that its emulator contains a guest, so it runs under bubblewrap, with no
 * capabilities, and sees no more of the host than a container would. It ends with its namespaces, or with the runner.
 */
export class Qemu {
  readonly #child: ChildProcess;
  readonly #monitor: LineChannel;

  constructor(namespaces: VmNamespaces, launch: QemuLaunch) {
    const { hardware, devicesPath, memoryFile, disk, failure } = launch;
    using savedDevices = openDescriptor(devicesPath, 'r');
    const qemu = [QEMU_PROGRAM, ...createQemuArguments(hardware, memoryFile !== undefined)];
    const descriptors = ['pipe', 'pipe', 'pipe', 'pipe', savedDevices.fd] as const;
    this.#child = namespaces.start(['bwrap', ...createSandboxArguments(launch), ...qemu], descriptors);
    this.#monitor = new LineChannel(this.getSocket('monitor'), {
      peer: 'QEMU',
      idPattern: /"id": (\d+)/,
      failed: failure.signal,
    });
    // If QEMU hangs up, its exit says why.
    serveNbd(this.getSocket('disk'), disk).catch(() => {});
    const output = { console: '', errors: '' };
    this.#child.stdout?.on('data', (data) => (output.console = (output.console + data).slice(-KEPT_CONSOLE_LENGTH)));
    this.#child.stderr?.on('data', (data) => (output.errors = (output.errors + data).slice(-KEPT_CONSOLE_LENGTH)));
    this.#child.once('close', (code) => {
      // QEMU exits with 0 if the guest resets or powers off.
      const [panic] = /Kernel panic.*/.exec(output.console) ?? [];
      const cause = code === 0 ? (panic ?? output.console) : output.errors || `QEMU's exit code was ${code}`;
      failure.abort(
        new Error(`the virtual machine stopped: ${cleanGuestText(cause).slice(-500) || 'it was shut down'}`),
      );
    });
  }

  /** Waits until QEMU has set up the machine, and returns its process id. */
  async waitUntilStarted(): Promise<number> {
    let info = '';
    const infoSocket = this.getSocket('sandboxInfo').on('data', (data) => (info += data));
    await Promise.all([this.#call('qmp_capabilities'), waitForHelper(this.#child, once(infoSocket, 'end'))]);
    return JSON.parse(info)['child-pid'];
  }

  getSocket(name: keyof typeof QEMU_DESCRIPTORS): Duplex {
    return this.#child.stdio[QEMU_DESCRIPTORS[name]] as Duplex;
  }

  /** Stops the guest's CPUs, and waits for its disk's requests. */
  stop(): Promise<void> {
    return this.#call('stop');
  }

  continue(): Promise<void> {
    return this.#call('cont');
  }

  /** Writes all of a stopped guest's state but its memory and disk to the `devices` file. The command needs no Xen. */
  saveDevices(): Promise<void> {
    return this.#call('xen-save-devices-state', { filename: QEMU_FILES.devices, live: false });
  }

  /** Calls a command of QMP, QEMU's control protocol. */
  async #call(execute: string, args: object = {}): Promise<void> {
    const line = await this.#monitor.request(
      (id) => JSON.stringify({ execute, arguments: args, id }),
      MONITOR_TIMEOUT_MS,
    );
    const { error } = JSON.parse(line);
    if (error) throw new Error(`QEMU refused ${execute}: ${cleanGuestText(String(error.desc))}`);
  }
}

/** Returns the bubblewrap options that give a machine's namespaces what QEMU needs of the host, apart from its state. */
export function listQemuMounts(
  systemMounts: readonly string[],
  { processor }: VmHardware,
  { kernel, initramfs }: { kernel: string; initramfs: string },
): string[] {
  return [
    [...systemMounts, '--dev', '/dev'],
    ...['/dev/net/tun', ...processor.devices].map((device) => ['--dev-bind', device, device]),
    ['--ro-bind', kernel, QEMU_FILES.kernel, '--ro-bind', initramfs, QEMU_FILES.initramfs],
  ].flat();
}

function createSandboxArguments({ hardware, systemMounts, devicesPath, memoryFile }: QemuLaunch): string[] {
  return [
    ['--unshare-pid', '--unshare-ipc', '--unshare-uts', '--as-pid-1', '--die-with-parent', '--cap-drop', 'ALL'],
    ['--info-fd', String(QEMU_DESCRIPTORS.sandboxInfo), ...listQemuMounts(systemMounts, hardware, QEMU_FILES)],
    ['--bind', join(MACHINE_DIR, basename(devicesPath)), QEMU_FILES.devices],
    memoryFile ? ['--bind', memoryFile, QEMU_FILES.memory] : [],
    ['--ro-bind', OVERCOMMIT_SETTING, OVERCOMMIT_SETTING, '--remount-ro', '/'],
  ].flat();
}
