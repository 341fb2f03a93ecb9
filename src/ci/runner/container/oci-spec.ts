import { join } from 'node:path';
import type { RunSettings } from '../../run-settings.ts';
import {
  CPU_PERIOD_MICROS,
  MACHINE_ENV,
  MACHINE_HOME,
  MACHINE_MIRROR_DIR,
  MAX_RUN_PROCESSES,
} from '../machines/layout.ts';
import type { RootFilesystem } from '../machines/root-filesystems.ts';
import { planHostViews } from './host-views.ts';
import { getSecurityProfile, type SecurityOptions } from './security-profile.ts';

/* Builds the OCI runtime specs that runc reads, for the containers in which CI runs execute. */

/** What a container is made from. */
export interface ContainerConfig extends SecurityOptions {
  readonly root: RootFilesystem;
  /** The host's bare git mirror of the repository, which is mounted read-only at `MACHINE_MIRROR_DIR`. */
  readonly mirror: string;
  readonly settings: Pick<RunSettings, 'asRoot' | 'hasNetwork' | 'cpus' | 'memoryBytes'>;
}

/**
 * Returns the spec of a process in the container. It always runs as user 0, because CRIU, which saves the processes in
 * a snapshot, needs CAP_SYS_RESOURCE to checkpoint another user's, and some hosts do not grant that. `asRoot` therefore
 * only adds capabilities.
 */
export function createProcessSpec(
  config: ContainerConfig,
  args: readonly string[],
  env: Readonly<Record<string, string>> = {},
): object {
  const { root } = config;
  const { capabilities } = getSecurityProfile(config);
  return {
    args,
    cwd: '/',
    user: { uid: 0, gid: 0 },
    noNewPrivileges: true,
    env: Object.entries({ ...root.env, ...MACHINE_ENV, ...env }).map((variable) => variable.join('=')),
    capabilities: { bounding: capabilities, effective: capabilities, permitted: capabilities },
  };
}

/** Returns the bundle's `config.json`. The container's init process only sleeps and reaps orphans. */
export function createContainerSpec(config: ContainerConfig, bundleDir: string, id: string): object {
  const { root, mirror, settings } = config;
  const bind = (source: string, destination: string, mode: 'ro' | 'rw'): object => ({
    source,
    destination,
    type: 'bind',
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
      // The JVM sizes its heap by the cgroup's memory limit.
      virtualFs('cgroup', '/sys/fs/cgroup', 'nodev', 'noexec', 'ro'),
      bind(join(bundleDir, 'disk/workspace'), MACHINE_HOME, 'rw'),
      bind(join(bundleDir, 'disk/tmp'), '/tmp', 'rw'),
      ...planHostViews(bundleDir, root.hostMounts).map(({ source, path }) => bind(source, path, 'ro')),
      bind(join(bundleDir, 'resolv.conf'), '/etc/resolv.conf', 'ro'),
      bind(join(bundleDir, 'hosts'), '/etc/hosts', 'ro'),
      bind(mirror, MACHINE_MIRROR_DIR, 'ro'),
    ],
    linux: {
      seccomp: getSecurityProfile(config).seccomp,
      cgroupsPath: `/kiln-${id}`,
      namespaces: [
        ...['pid', 'ipc', 'uts', 'mount'].map((type) => ({ type })),
        { type: 'network', path: join(bundleDir, 'net') },
      ],
      resources: {
        devices: [{ allow: false, access: 'rwm' }],
        cpu: { quota: Math.round(settings.cpus * CPU_PERIOD_MICROS), period: CPU_PERIOD_MICROS },
        memory: { limit: settings.memoryBytes },
        pids: { limit: MAX_RUN_PROCESSES },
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
