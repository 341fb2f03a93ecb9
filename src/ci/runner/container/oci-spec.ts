import { join } from 'node:path';
import type { RunSettings } from '../../run-settings.ts';
import type { RootFilesystem } from './root-filesystems.ts';

export const CONTAINER_HOME = '/workspace';
export const CONTAINER_MIRROR_DIR = '/mirror';

export interface ContainerConfig {
  readonly root: RootFilesystem;
  readonly mirror: string;
  readonly settings: Pick<RunSettings, 'asRoot' | 'hasNetwork' | 'cpus' | 'memoryBytes'>;
}

const CPU_PERIOD_MICROS = 100_000;
const MAX_PROCESSES = 16_384;
/** What installing packages takes. */
const ROOT_CAPABILITIES = ['CHOWN', 'DAC_OVERRIDE', 'FOWNER', 'FSETID', 'KILL', 'SETGID', 'SETUID'].map(
  (name) => `CAP_${name}`,
);

/**
 * Its user is always 0, since CRIU can save another's processes only with CAP_SYS_RESOURCE, which some hosts withhold. Among
 * the host's own folders it has no capability, and what only root may read there is covered.
 */
export function createProcessSpec(
  { root, settings }: ContainerConfig,
  args: readonly string[],
  env: Readonly<Record<string, string>> = {},
): object {
  const capabilities = settings.asRoot && !root.isHost ? ROOT_CAPABILITIES : [];
  return {
    ...{ args, cwd: '/', user: { uid: 0, gid: 0 }, noNewPrivileges: true },
    // With its many arenas, glibc scatters a JVM's short-lived memory over new pages in every run.
    env: Object.entries({ ...root.env, HOME: CONTAINER_HOME, USER: 'root', MALLOC_ARENA_MAX: '2', ...env }).map(
      (variable) => variable.join('='),
    ),
    capabilities: { bounding: capabilities, effective: capabilities, permitted: capabilities },
  };
}

/** The `config.json` of a container whose parts are in `folder`. Its first process only waits, and reaps orphans. */
export function createContainerSpec(config: ContainerConfig, bundleDir: string, id: string): object {
  const { root, mirror, settings } = config;
  const bind = (source: string, destination: string, mode: 'ro' | 'rw'): object => ({
    ...{ source, destination, type: 'bind' },
    options: ['bind', 'private', 'nosuid', 'nodev', mode],
  });
  const virtualFs = (type: string, destination: string, ...options: string[]): object => ({
    type,
    source: type,
    destination,
    options: ['nosuid', ...options],
  });
  return {
    ociVersion: '1.0.2',
    hostname: 'kiln',
    root: { path: join(bundleDir, 'rootfs') },
    process: createProcessSpec(config, ['bash', '-c', 'while :; do sleep 1000000 & wait; done']),
    annotations: { 'org.criu.config': join(bundleDir, 'criu.conf') },
    mounts: [
      virtualFs('proc', '/proc', 'nodev', 'noexec'),
      virtualFs('tmpfs', '/dev', 'mode=755', 'size=1m'),
      virtualFs('devpts', '/dev/pts', 'noexec', 'newinstance', 'ptmxmode=0666', 'mode=0620'),
      virtualFs('tmpfs', '/dev/shm', 'nodev', 'mode=1777', 'size=256m'),
      virtualFs('sysfs', '/sys', 'nodev', 'noexec', 'ro'),
      // The JVM sizes its heap by what it finds here.
      virtualFs('cgroup', '/sys/fs/cgroup', 'nodev', 'noexec', 'ro'),
      bind(join(bundleDir, 'disk/workspace'), CONTAINER_HOME, 'rw'),
      bind(join(bundleDir, 'disk/tmp'), '/tmp', 'rw'),
      ...root.hostMounts.map((path) => bind(path, path, 'ro')),
      bind(join(bundleDir, 'resolv.conf'), '/etc/resolv.conf', 'ro'),
      bind(join(bundleDir, 'hosts'), '/etc/hosts', 'ro'),
      bind(mirror, CONTAINER_MIRROR_DIR, 'ro'),
    ],
    linux: {
      cgroupsPath: `/kiln-${id}`,
      namespaces: [
        ...['pid', 'ipc', 'uts', 'mount'].map((type) => ({ type })),
        { type: 'network', path: join(bundleDir, 'net') },
      ],
      resources: {
        devices: [{ allow: false, access: 'rwm' }],
        cpu: { quota: Math.round(settings.cpus * CPU_PERIOD_MICROS), period: CPU_PERIOD_MICROS },
        memory: { limit: settings.memoryBytes },
        pids: { limit: MAX_PROCESSES },
      },
      maskedPaths: [
        '/proc/kcore',
        '/proc/keys',
        '/proc/timer_list',
        '/proc/acpi',
        '/sys/firmware',
        ...root.maskedPaths,
      ],
      readonlyPaths: ['/proc/sys', '/proc/sysrq-trigger', '/proc/irq', '/proc/bus', '/proc/fs'],
    },
  };
}
