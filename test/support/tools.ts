import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { describe, it } from 'vitest';

export const NGINX = existsSync('/usr/sbin/nginx') ? '/usr/sbin/nginx' : 'nginx';

/** Debian keeps them off the PATH. */
export function postgresProgram(name) {
  const root = '/usr/lib/postgresql';
  return existsSync(root) ? `${root}/${readdirSync(root).sort().at(-1)}/bin/${name}` : name;
}

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'kiln');
/** The kernel that scripts/install-test-kernel unpacks, for virtual machines to boot. */
export const TEST_KERNEL = join(CACHE, 'test-kernel/vmlinuz');

const PROBES = {
  bazel: ['bazel', '--version'],
  'g++': ['g++', '--version'],
  PostgreSQL: [postgresProgram('initdb'), '--version'],
  Redis: ['redis-server', '--version'],
  nginx: [NGINX, '-v'],
  chromium: ['chromium', '--version'],
  snapshots: [
    'sh',
    '-c',
    'test $(id -u) = 0 && criu check && runc --version && nbdfuse --version && slirp4netns --version',
  ],
  vm: [
    'sh',
    '-c',
    `test -e "$0" -a -w /dev/fuse -a -w /dev/net/tun && qemu-system-x86_64 --version && busybox true &&
      nbdfuse --version && slirp4netns --version && unshare -Urnm bwrap --ro-bind / / true`,
    TEST_KERNEL,
  ],
  ext4: ['sh', '-c', 'test $(id -u) = 0 && test -e /dev/loop-control && mkfs.ext4 -V'],
  // Under v2, a worker may use only a group that holds nothing else, which a test's group is not.
  cgroups: ['sh', '-c', 'test $(id -u) = 0 && test -w /sys/fs/cgroup/memory/tasks'],
  nbdfuse: ['sh', '-c', 'test -e /dev/fuse && nbdfuse --version'],
  skopeo: ['sh', '-c', 'skopeo --version && umoci --version'],
  prlimit: ['prlimit', '--version'],
  dash: ['dash', '-c', ':'],
  git: ['git', '--version'],
  'git-lfs': ['git-lfs', '--version'],
  ccache: ['ccache', '--version'],
  openssl: ['openssl', 'version'],
  python3: ['python3', '--version'],
  promtool: ['promtool', '--version'],
  bubblewrap: ['bwrap', '--unshare-all', '--ro-bind', '/', '/', '--proc', '/proc', 'true'],
  overlay: [
    'sh',
    '-c',
    `d=$(mktemp -d) && cd $d && trap 'chmod -R u+rwx $d; rm -r $d' EXIT && mkdir l u w && bwrap --version &&
      unshare -Urm mount -t overlay -o lowerdir=l,upperdir=u,workdir=w,userxattr overlay u`,
  ],
};

const CLIENTS = join(CACHE, 'test-clients');
const DEFAULT_CLIENTS = [
  'moon',
  'justbuild',
  'buildgrid',
  'buildstream',
  'bazel-9',
  'go-sdk',
  'h2spec',
  'seaweedfs',
  'helm',
];

/** A program that scripts/install-test-clients installs. */
export const clientProgram = (client, name = client) => join(CLIENTS, client, 'bin', name);

const found = new Set();

/** Undefined if the tool is here. Any that has no probe is one of the other people's clients. */
function lackOf(tool) {
  if (tool in PROBES) {
    const [program, ...args] = PROBES[tool];
    if (found.has(tool) || spawnSync(program, args).status === 0) return void found.add(tool);
    return { tool, script: 'scripts/install-test-tools', inCi: true };
  }
  if (existsSync(join(CLIENTS, tool, 'recipe'))) return undefined;
  const inCi = DEFAULT_CLIENTS.includes(tool);
  return { tool, script: `scripts/install-test-clients${inCi ? '' : ' --all'}`, inCi };
}

/** A suite that needs tools or clients. Without them it is skipped, except in CI, where it fails if CI installs them. */
export function describeWith(tools, name, body) {
  const missing = tools.flatMap((tool) => lackOf(tool) ?? []);
  if (missing.length === 0) return describe(name, body);
  const all = (field) => [...new Set(missing.map((lack) => lack[field]))].join(' and ');
  const advice = `"${name}" needs a working ${all('tool')}: run ${all('script')} (Debian 12)`;
  return it(name, ({ skip }) => {
    if (process.env.CI === 'true' && missing.every(({ inCi }) => inCi)) throw new Error(advice);
    process.stderr.write(`Skipped: ${advice}\n`);
    skip(advice);
  });
}
