import { mkdtempSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { removeTree } from '../../../execution/worker/remove-tree.ts';
import { awaitAll } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { KiB, MiB } from '../../../lib/units.ts';
import type { RunSettings } from '../../run-settings.ts';
import type { SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import { ChunkedDisk } from '../../snapshots/chunked-disk.ts';
import type { ChunkedFile } from '../../snapshots/chunks.ts';
import { MACHINE_ENV, MACHINE_HOME, MACHINE_MIRROR_DIR, MKFS_FLAGS } from '../machines/layout.ts';
import type { Machine, MachineCapture } from '../machines/machine.ts';
import type { RootFilesystem } from '../machines/root-filesystems.ts';
import type { ServerRelay } from '../relay.ts';
import { Tickets } from '../tickets.ts';
import type { ShellCommand } from '../workspace.ts';
import { RUNNER_ADDRESS, RUNNER_PORTS } from './addresses.ts';
import { fetchDeviceState, readDeviceState, storeDeviceState } from './device-state.ts';
import { GuestCommands } from './guest-commands.ts';
import type { GuestKernel } from './guest-kernel.ts';
import { GuestMemory } from './guest-memory.ts';
import {
  createBootScript,
  createSettingsScript,
  createWakeScript,
  createZeroingScript,
  FREEZE_SCRIPT,
  THAW_SCRIPT,
  TRIM_SCRIPT,
} from './guest-scripts.ts';
import { serveGuest } from './guest-services.ts';
import { GuestShell } from './guest-shell.ts';
import { VmNamespaces } from './namespaces.ts';
import { listQemuMounts, Qemu } from './qemu.ts';
import type { VmHardware } from './qemu-arguments.ts';
import { encodeWakeInput } from './wake-program.ts';

/** What a virtual machine is made from. */
export interface VmConfig {
  /** The directory in which the machine creates its own. */
  readonly parentDir: string;
  readonly kernel: GuestKernel;
  readonly initramfs: string;
  readonly hardware: VmHardware;
  /** The bubblewrap options that mount the host's system directories for QEMU itself. */
  readonly systemMounts: readonly string[];
  readonly root: RootFilesystem;
  /** The host's bare git mirror of the repository. */
  readonly mirror: string;
  readonly relay: ServerRelay;
  readonly settings: Pick<RunSettings, 'hasNetwork' | 'cpus' | 'memoryBytes'>;
}

/** What a virtual machine starts from. Without `devices` it boots, and formats its disk. */
export interface VmState {
  readonly disk: ChunkedFile;
  readonly memory: ChunkedFile;
  readonly devices?: ChunkedFile;
}

/** The clock is set again if that took longer than this, as when its pages had to be fetched, up to a few times. */
const MAX_CLOCK_LAG_MS = 200;
const MAX_CLOCK_ATTEMPTS = 3;
/** Zeroing leaves this much memory free, so that the guest's kernel need not reclaim any. */
const FREE_MEMORY_RESERVE = 96 * MiB;

/** A QEMU microvm for CI runs. Call `launch`, and then `boot` or `resume`. */
export class VirtualMachine implements Machine {
  readonly home = MACHINE_HOME;
  readonly mirror = MACHINE_MIRROR_DIR;
  readonly server = `${RUNNER_ADDRESS}:${RUNNER_PORTS.relay}`;
  readonly tickets = new Tickets();
  readonly #failure = new AbortController();
  readonly failed: AbortSignal = this.#failure.signal;
  readonly #teardown = new Teardown();
  readonly #config: VmConfig;
  readonly #directory: string;
  readonly #devicesPath: string;
  // `launch` sets these.
  #disk!: ChunkedDisk;
  #memoryChunks!: ChunkedDisk;
  #memory!: GuestMemory;
  #qemu!: Qemu;
  #shell!: GuestShell;
  #commands!: GuestCommands;

  constructor(config: VmConfig) {
    this.#config = config;
    this.#directory = mkdtempSync(join(config.parentDir, 'machine-'));
    this.#devicesPath = join(this.#directory, 'devices');
    this.#teardown.defer(() => removeTree(this.#directory));
  }

  /** Starts QEMU, with its network and the runner's services. The guest fetches its chunks from `store` on demand. */
  async launch(store: SnapshotChunkStore, { disk, memory, devices }: VmState): Promise<void> {
    const { kernel, initramfs, hardware, systemMounts, root, mirror, relay, settings } = this.#config;
    this.#disk = this.#openChunks(store, disk, 'disk');
    this.#memoryChunks = this.#openChunks(store, memory, 'memory');
    const namespaces = this.#teardown.use(new VmNamespaces(this.#directory));
    const mounts = listQemuMounts(systemMounts, hardware, { kernel: kernel.path, initramfs });
    await namespaces.create(settings.hasNetwork, mounts);
    const services = {
      relay,
      tickets: this.tickets,
      exports: { system: root, mirror: { path: mirror }, modules: { path: kernel.modulesDir } },
      acceptStream: (socket: Socket) => this.#commands.accept(socket),
    };
    writeFileSync(this.#devicesPath, '');
    const memoryFile = devices && namespaces.mountAsFile('memory', this.#memoryChunks);
    await awaitAll([
      serveGuest(namespaces, services).then((served) => this.#teardown.use(served)),
      ...(settings.hasNetwork ? [namespaces.startSlirp()] : []),
      ...(memoryFile ? [memoryFile, fetchDeviceState(store, devices, this.#devicesPath)] : [this.#format(namespaces)]),
    ]);
    const state = { disk: this.#disk, devicesPath: this.#devicesPath, memoryFile: (await memoryFile)?.path };
    this.#qemu = new Qemu(namespaces, { hardware, systemMounts, ...state, failure: this.#failure });
    this.#shell = new GuestShell(this.#qemu.getSocket('shell'), this.failed);
    this.#commands = new GuestCommands(this.#shell, this.failed);
    const pid = await this.#qemu.waitUntilStarted();
    this.#memory = await GuestMemory.find(this.#memoryChunks, pid, devices !== undefined);
  }

  /** Waits for a new guest to boot, and mounts its root. */
  async boot(): Promise<void> {
    const { kernel, root } = this.#config;
    await this.#shell.run('mount its root', createBootScript(kernel.release, root.hostMounts));
    await this.resume();
  }

  /** Brings a guest that has just started up to date with this runner and run. */
  async resume(): Promise<void> {
    const { settings, relay } = this.#config;
    await this.#shell.run('apply its limits', createSettingsScript(settings, relay.hostPort));
    await this.#wake();
  }

  exec(command: ShellCommand): Promise<number> {
    const env = { ...this.#config.root.env, ...MACHINE_ENV, ...command.env };
    return this.#commands.exec({ ...command, env });
  }

  async pause(): Promise<void> {
    await this.#shell.run('freeze its processes', FREEZE_SCRIPT);
    await this.#qemu.stop();
  }

  async unpause(): Promise<void> {
    await this.#qemu.continue();
    await this.#wake();
  }

  async capture(): Promise<MachineCapture> {
    // The guest's kernel runs again for a moment, while the run's processes stay frozen.
    await this.#qemu.continue();
    await this.#dropUnneededData();
    await this.#qemu.stop();
    await this.#qemu.saveDevices();
    const devices = readDeviceState(this.#devicesPath);
    await this.#memory.copyToChunks();
    await using teardown = new Teardown();
    const disk = teardown.use(this.#disk.capture());
    const memory = teardown.use(this.#memoryChunks.capture());
    const captures = teardown.move();
    return {
      store: async (store) => ({
        disk: await disk.store(store),
        files: { memory: await memory.store(store), devices: await storeDeviceState(store, devices) },
        pages: {},
      }),
      [Symbol.asyncDispose]: () => captures[Symbol.asyncDispose](),
    };
  }

  measureMemory(): Promise<number> {
    return this.#memory.measureResidentBytes();
  }

  /** Makes everything that waits for the guest reject. */
  fail(cause: unknown): void {
    this.#failure.abort(cause);
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.fail(new Error('the virtual machine is closed'));
    return this.#teardown[Symbol.asyncDispose]();
  }

  #openChunks(store: SnapshotChunkStore, file: ChunkedFile, name: string): ChunkedDisk {
    const chunks = this.#teardown.use(new ChunkedDisk(store, file, join(this.#directory, name)));
    chunks.failed.addEventListener('abort', () => this.fail(chunks.failed.reason));
    return chunks;
  }

  /** Formats the disk from the host, since BusyBox cannot make ext4. */
  async #format(namespaces: VmNamespaces): Promise<void> {
    using file = await namespaces.mountAsFile('disk', this.#disk);
    await namespaces.run(['mkfs.ext4', ...MKFS_FLAGS, file.path]);
  }

  /** Gives the guest the time and new random numbers, and only then lets the run's processes go on. */
  async #wake(): Promise<void> {
    for (let attempt = 0; attempt < MAX_CLOCK_ATTEMPTS; attempt++) {
      const startedAt = performance.now();
      await this.#shell.run('set its clock and random seed', createWakeScript(encodeWakeInput()));
      if (performance.now() - startedAt <= MAX_CLOCK_LAG_MS) break;
    }
    await this.#shell.run('thaw its processes', THAW_SCRIPT);
  }

  async #dropUnneededData(): Promise<void> {
    const output = await this.#shell.run('write out its files', TRIM_SCRIPT);
    const freeBytes = Math.min(Number(/\d+$/.exec(output)?.[0] ?? 0) * KiB, this.#memoryChunks.size);
    const staleBytes = await this.#memory.estimateStaleBytes(freeBytes);
    const script = createZeroingScript(Math.min(staleBytes, freeBytes - FREE_MEMORY_RESERVE));
    if (script) await this.#shell.run('zero its free memory', script);
  }
}
